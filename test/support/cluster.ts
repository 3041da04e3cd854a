import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { waitFor } from '../../sdk/testing.js';
import { BINARY, launch, praetor } from './binary.js';
import { httpClient } from './http.js';
import { ownSubnet } from './loopback.js';
import { scratchDirectory } from './server.js';

/** For a test that needs its leader to last, also on a machine that starves it for seconds. */
export const STEADY = ['-hcl', 'performance { raft_multiplier = 3 }'];
export const PORTS = { http: 18_500, grpc: -1, dns: 18_600, server: 18_300, serf_lan: 18_301, serf_wan: 18_302 };
export const PATIENCE_MS = 60_000;

const QUICK = `
  ports { ${Object.entries(PORTS)
    .map((pair) => pair.join(' = '))
    .join(' ')} }
  autopilot { server_stabilization_time = "500ms" last_contact_threshold = "1s" }
  gossip_lan { probe_interval = "500ms" probe_timeout = "250ms" }
`;

/** One agent of the built binary, with an address and a data directory of its own. */
class TestServer {
  dataDir = join(scratchDirectory(), 'data');
  log = '';
  /** The runtime and the script that start it. A test of upgrades names another build's. */
  command = [process.execPath, BINARY];

  /** `wrapper` is a command that runs the server, such as one that enters a network namespace. */
  constructor(name, host, args, wrapper = []) {
    Object.assign(this, {
      name,
      host,
      args,
      wrapper,
      address: `${host}:${PORTS.server}`,
      url: `http://${host}:${PORTS.http}`,
    });
    this.http = httpClient(this.url);
  }

  get isRunning() {
    return this.run !== undefined && this.run.code === undefined;
  }

  get id() {
    return readFileSync(join(this.dataDir, 'node-id'), 'utf8');
  }

  /** The process ID of its etcd member, if that is running. */
  get etcdPid() {
    const { pid } = this.run.child;
    const threads = readdirSync(`/proc/${pid}/task`);
    const children = threads.map((thread) => readFileSync(`/proc/${pid}/task/${thread}/children`, 'utf8'));
    return Number.parseInt(children.join(' '), 10) || undefined;
  }

  async start(...more) {
    const own = [
      ...(this.isClient ? [] : ['-server']),
      '-node',
      this.name,
      '-data-dir',
      this.dataDir,
      '-bind',
      this.host,
      '-client',
      this.host,
      '-hcl',
      QUICK,
    ];
    const [program, ...args] = [...this.wrapper, ...this.command, 'agent', ...own, ...this.args, ...more];
    const run = launch(program, args);
    this.run = run;
    for (const stream of [run.child.stdout, run.child.stderr]) {
      stream.on('data', (text) => {
        this.log += text;
      });
    }
    await waitFor(() => run.stdout.includes('is listening') || run.code !== undefined, PATIENCE_MS);
    if (run.code !== undefined) throw new Error(`${this.name} did not start: ${run.stderr}`);
    return this;
  }

  stop(signal = 'SIGKILL') {
    return this.run?.stop(signal);
  }

  wipe(part = '') {
    rmSync(join(this.dataDir, part), { recursive: true });
  }

  cli(line, options = {}) {
    return praetor(line.split(' '), { ...options, env: { CONSUL_HTTP_ADDR: this.url } });
  }

  /** Resolves to the JSON of a GET, once that succeeds and passes the test. */
  async until(path, holds = () => true) {
    let last;
    const probe = async () => {
      last = await this.http.get(path);
      return last.status === 200 && holds(last.json);
    };
    await waitFor(probe, PATIENCE_MS).catch((cause) =>
      Promise.reject(new Error(`${this.name}: ${path} stayed at ${last?.text}`, { cause })),
    );
    return last.json;
  }
}

/** Servers on loopback addresses of their own, so that tests can run side by side. They stop with the test. */
export class TestCluster {
  servers = [];
  clients = [];
  subnet = ownSubnet();

  constructor(t?, args = ['-bootstrap-expect=3']) {
    this.args = args;
    t?.teardown(async () => {
      await this.stop();
      if (!t.passing())
        for (const { name, log } of [...this.servers, ...this.clients]) t.comment(`${name}:\n${log.slice(-4000)}`);
    });
  }

  /** It is not started yet. */
  add(args = this.args, wrapper = []) {
    const number = this.servers.length + 1;
    const joins = [1, 2, 3].map((first) => `-retry-join=${this.subnet}.${first}`);
    this.servers.push(new TestServer(`s${number}`, `${this.subnet}.${number}`, [...joins, ...args], wrapper));
    return this.servers.at(-1);
  }

  /** It is not started yet. */
  addClient(...args) {
    const number = this.clients.length + 1;
    const joins = this.servers.map(({ host }) => `-retry-join=${host}`);
    const client = new TestServer(`c${number}`, `${this.subnet}.${100 + number}`, [...joins, ...args]);
    client.isClient = true;
    this.clients.push(client);
    return client;
  }

  /** Resolves once the agent is in the catalog. */
  async startClient(...args) {
    const client = await this.addClient(...args).start();
    await client.until(`/v1/health/node/${client.name}`, (checks) => checks[0]?.Status === 'passing');
    return client;
  }

  async start(count = 3) {
    await Promise.all(Array.from({ length: count }, () => this.add().start()));
    await this.settled();
    return this;
  }

  get running() {
    return this.servers.filter(({ isRunning }) => isRunning);
  }

  /** Resolves to the leader, once these servers all serve and agree on it. */
  async leader(among = this.running) {
    const agreed = async () => {
      const named = new Set(
        await Promise.all(among.map(async ({ http }) => (await http.get('/v1/status/leader')).json)),
      );
      return named.size === 1 && among.find(({ address }) => named.has(address));
    };
    return await waitFor(agreed, PATIENCE_MS);
  }

  /** Resolves once the voters are exactly the running servers. */
  async settled() {
    const wanted = this.running
      .map(({ address }) => address)
      .sort()
      .join();
    for (const server of this.running)
      await server.until('/v1/status/peers', (peers) => peers.sort().join() === wanted);
    const leader = await this.leader();
    return { leader, followers: this.running.filter((server) => server !== leader) };
  }

  async stop() {
    await Promise.all([...this.servers, ...this.clients].map((agent) => agent.stop()));
  }
}
