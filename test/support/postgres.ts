// Debian's PostgreSQL, on an address of its own. It stops with the test.
import { spawnSync } from 'node:child_process';
import { appendFileSync, chmodSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { waitFor } from '../../sdk/testing.js';
import { launch } from './binary.js';
import { ownSubnet } from './loopback.js';

export const PG_PORT = 15_432;
export const PASSWORD = 'p@ss/w0rd-of-the-test';
const bin = (name) => join('/usr/lib/postgresql', readdirSync('/usr/lib/postgresql').at(-1), 'bin', name);

/** PostgreSQL will not run as root. A user namespace also works for the root of another, who has no second user. */
export function unprivileged() {
  const renamed = ['unshare', '--user', '--map-user=65534', '--map-group=65534'];
  if (process.getuid() !== 0) return [];
  return spawnSync(renamed[0], [...renamed.slice(1), 'true']).status === 0
    ? renamed
    : ['setpriv', '--reuid=nobody', '--regid=nogroup', '--clear-groups'];
}

export class Postgres {
  /** A command that runs it, such as one that enters a network namespace. */
  wrapper = [];
  log = '';

  constructor(host, name = 'postgres') {
    Object.assign(this, {
      host,
      name,
      directory: mkdtempSync(join(tmpdir(), 'praetor-postgres-')),
      address: `${host}:${PG_PORT}`,
    });
    this.data = join(this.directory, 'data');
    chmodSync(this.directory, 0o777);
    process.on('exit', () => {
      this.signal('SIGKILL');
      rmSync(this.directory, { recursive: true, force: true, maxRetries: 5 });
    });
  }

  /** As a user who is no superuser, and may only create schemas. */
  url(hosts = this.address, search = '') {
    return `postgres://app:${encodeURIComponent(PASSWORD)}@${hosts}/app${search}`;
  }

  async create() {
    await this.tool(
      'initdb',
      '--no-sync',
      '--username=admin',
      '--auth=trust',
      '--encoding=UTF8',
      '--locale=C',
      this.data,
    );
    writeFileSync(
      join(this.data, 'pg_hba.conf'),
      'local all all trust\nhost all app all scram-sha-256\nhost all,replication admin all trust\n',
    );
    appendFileSync(
      join(this.data, 'postgresql.conf'),
      'shared_buffers = 32MB\nmax_wal_size = 128MB\nwal_keep_size = 128MB\nwal_retrieve_retry_interval = 200ms\n',
    );
    await this.start();
    for (const text of [
      `CREATE ROLE app LOGIN PASSWORD '${PASSWORD}'`,
      'CREATE DATABASE app',
      'GRANT CREATE ON DATABASE app TO app',
    ])
      await this.sql(text, 'postgres');
    return this;
  }

  /** Replaces its data by a copy of another's. It does not start. */
  async copyFrom({ host }, ...options) {
    rmSync(this.data, { recursive: true, force: true });
    await this.tool(
      'pg_basebackup',
      '-h',
      host,
      '-p',
      PG_PORT,
      '-U',
      'admin',
      '--checkpoint=fast',
      '--no-sync',
      '-D',
      this.data,
      ...options,
    );
    return this;
  }

  async start() {
    this.run = this.#launch('postgres', '-D', this.data, '-h', this.host, '-p', PG_PORT, '-k', this.directory);
    this.run.child.stderr.on('data', (text) => {
      this.log += text;
    });
    await waitFor(() => /ready to accept/.test(this.run.stderr) || this.run.code !== undefined, 60_000);
    if (this.run.code !== undefined) throw new Error(`PostgreSQL did not start: ${this.run.stderr}`);
    return this;
  }

  /** SIGKILL goes to all its processes, as when the machine fails. SIGINT is a fast shutdown. */
  stop(signal = 'SIGKILL') {
    if (signal === 'SIGKILL') this.signal(signal);
    return this.run?.stop(signal);
  }

  signal(name) {
    if (!this.run || this.run.code !== undefined) return;
    const { pid } = this.run.child;
    try {
      process.kill(pid, 'SIGSTOP');
      const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean);
      for (const each of [...children, pid]) process.kill(Number(each), name);
    } catch (error) {
      if (!['ESRCH', 'ENOENT'].includes(error.code)) throw error;
    }
  }

  async sql(text, database = 'app') {
    return (
      await this.tool('psql', '-XAtq', '-h', this.directory, '-p', PG_PORT, '-U', 'admin', database, '-c', text)
    ).trim();
  }

  /** Resolves once a new session has the value. */
  async set(name, value) {
    await this.sql(`ALTER SYSTEM SET ${name} = '${value}'`);
    await this.sql('SELECT pg_reload_conf()');
    await waitFor(async () => (await this.sql(`SHOW ${name}`)) === value);
  }

  async tool(name, ...args) {
    const { code, stdout, stderr } = await this.#launch(name, ...args).exited;
    if (code !== 0) throw new Error(`${name}: ${stderr}`);
    return stdout;
  }

  #launch(name, ...args) {
    const [program, ...rest] = [...this.wrapper, ...unprivileged(), bin(name), ...args.map(String)];
    return launch(program, rest, { cwd: this.directory, env: { LC_ALL: 'C' } });
  }
}

/** It has no data yet. */
export function emptyPostgres(t) {
  const postgres = new Postgres(`${ownSubnet()}.1`);
  t.teardown(async () => {
    await postgres.stop();
    if (!t.passing()) t.comment(`PostgreSQL:\n${postgres.log.slice(-2000)}`);
  });
  return postgres;
}

export const postgresFor = (t) => emptyPostgres(t).create();

export const storageIn = (url, more = '') => `storage { postgres { url = "${url}" ${more} } }`;
