// Connections to whichever of a URL's hosts is the primary. No statement relies on a session, so they work through a pooler.
import { readFile } from 'node:fs/promises';
import { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ConnectionOptions } from 'node:tls';
import pg from 'pg';
import { PraetorError } from '../../sdk/log.js';
import { parseUrl, type Target } from './url.js';

const POOL_SIZE = 8;
const STATEMENT_MS = 3000;
const RETRY_MS = 200;
const LISTEN_RETRY_MS = 1000;
/**
 * The classes of SQLSTATE after which this host may no longer be the one: a lost connection, a standby, a shutdown, and a
 * lock that is not released, as by a commit that waits for a missing standby.
 */
const HOST_ERRORS = /^(08|25006|57P|55P03)/;

export type Query = <R>(text: string, values?: readonly unknown[], timeoutMs?: number) => Promise<R[]>;

export interface DatabaseOptions {
  /** It is called for each new attempt to connect, so that a changed password is picked up. */
  url(): Promise<string> | string;
  /** Runs on each host before it is used, and throws to refuse it. A `PraetorError` ends the search. */
  prepare(query: Query): Promise<void>;
  readonly channel: string;
  notified(payload: string): void;
}

/** The connections to one host. */
interface Link {
  readonly pool: pg.Pool;
  readonly address: string;
  readonly isVerified: boolean;
  readonly sockets: Set<Socket>;
}

export class Database {
  /** The host in use, for as long as there is one. */
  link: Link | undefined;
  #connecting: Promise<Link> | undefined;
  #firstHost = 0;
  readonly #links = new Set<Link>();
  #isClosed = false;

  constructor(private readonly options: DatabaseOptions) {}

  readonly query: Query = (...call) => this.session((query) => query(...call));

  /** Lends a connection. If `use` fails it is closed, which also ends its transaction. */
  async session<T>(use: (query: Query) => Promise<T>): Promise<T> {
    this.#connecting ??= this.link
      ? undefined
      : this.#connect().finally(() => {
          this.#connecting = undefined;
        });
    return await this.#lend(this.link ?? (await (this.#connecting as Promise<Link>)), use);
  }

  /** Leaves the present host, and tries the next one first. */
  disconnect(link = this.link): void {
    if (!link || !this.#links.delete(link)) return;
    if (link === this.link) [this.link, this.#firstHost] = [undefined, this.#firstHost + 1];
    link.pool.end().catch(() => {});
    // A host that has gone silent would never confirm an orderly close.
    for (const socket of link.sockets) socket.destroy();
  }

  close(): void {
    this.#isClosed = true;
    for (const link of this.#links) this.disconnect(link);
  }

  async #lend<T>(link: Link, use: (query: Query) => Promise<T>): Promise<T> {
    const fail = (cause: unknown): never => {
      if (!(cause instanceof pg.DatabaseError) || HOST_ERRORS.test(cause.code ?? '')) this.disconnect(link);
      throw new Error(`PostgreSQL at ${link.address}: ${reasonOf(cause)}`, { cause });
    };
    const client = await link.pool.connect().catch(fail);
    // A commit whose wait for the standby is cancelled succeeds, with only a warning to say that it is not replicated.
    let warning: string | undefined;
    const noteWarning = ({
      message = '',
      routine,
    }: {
      message?: string | undefined;
      routine?: string | undefined;
    }): void => {
      if (routine === 'SyncRepWaitForLSN') warning = message;
    };
    const query: Query = async <R>(text: string, values: readonly unknown[] = [], timeoutMs = STATEMENT_MS) => {
      const result = await client
        .query({ text, values: [...values], query_timeout: timeoutMs } as pg.QueryConfig)
        .catch(fail);
      if (warning) fail(new Error(warning));
      return [result].flat().at(-1)?.rows as R[];
    };
    let isSound = false;
    client.on('notice', noteWarning);
    try {
      const result = await use(query);
      isSound = true;
      return result;
    } finally {
      client.off('notice', noteWarning).release(!isSound);
    }
  }

  async #connect(): Promise<Link> {
    const target = parseUrl(await this.options.url());
    const faults: string[] = [];
    for (let tried = 0; tried < target.hosts.length && !this.#isClosed; tried++, this.#firstHost++) {
      const host = target.hosts[this.#firstHost % target.hosts.length] as Target['hosts'][number];
      try {
        const wantsTls = target.sslMode !== 'disable' && !host.host.startsWith('/');
        const link = await this.#open(target, host, wantsTls).catch(
          (error: unknown): Promise<Link> =>
            target.sslMode === 'prefer' && /does not support SSL/.test(reasonOf(error))
              ? this.#open(target, host, false)
              : Promise.reject(error),
        );
        this.link = link;
        return link;
      } catch (error) {
        if (error instanceof PraetorError) throw error;
        faults.push(reasonOf(error));
      }
    }
    await sleep(RETRY_MS, undefined, { ref: false });
    throw new Error(faults.sort().join('; ') || 'the connection to PostgreSQL is closed');
  }

  async #open(target: Target, { host, port }: Target['hosts'][number], usesTls: boolean): Promise<Link> {
    const { user, password, database, applicationName, connectMs, sslMode } = target;
    const sockets = new Set<Socket>();
    const stream = (): Socket => {
      const socket = new Socket().once('close', () => sockets.delete(socket));
      sockets.add(socket);
      return socket;
    };
    const ssl = usesTls && (await tlsOf(target, host));
    const config = {
      host,
      port,
      user,
      password,
      database,
      ssl,
      stream,
      application_name: applicationName,
      keepAlive: true,
      connectionTimeoutMillis: connectMs,
    };
    const pool = new pg.Pool({ ...config, max: POOL_SIZE, idleTimeoutMillis: 60_000 });
    const isVerified = (usesTls && sslMode.startsWith('verify')) || /^(\/|127\.|::1$|localhost$)/.test(host);
    const link = { pool, sockets, address: host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`, isVerified };
    this.#links.add(link);
    // After a restart of the database, no new connection may be used before `prepare` has run again.
    pool.on('error', () => this.disconnect(link)).on('connect', (client) => client.on('error', () => {}));
    try {
      if (this.#isClosed) throw new Error('the connection to PostgreSQL is closed');
      await this.#lend(link, this.options.prepare);
    } catch (error) {
      this.disconnect(link);
      throw error;
    }
    if (!this.#links.has(link)) throw new Error(`PostgreSQL at ${link.address} has closed the connection`);
    void this.#listen(link, config);
    return link;
  }

  /** Notifications are only a short cut, so a failure here changes nothing. */
  async #listen(link: Link, config: pg.ClientConfig): Promise<void> {
    while (this.#links.has(link)) {
      const client = new pg.Client(config) as pg.Client & { readonly processID: number };
      const ended = new Promise((resolve) => client.once('end', resolve));
      client.on('error', () => {}).on('notification', ({ payload = '' }) => this.options.notified(payload));
      try {
        await client.connect();
        // A pooler makes up the process ID that it announces. It would pass no notification on, and log each one.
        const { rows } = await client.query<{ pid: number }>('SELECT pg_backend_pid() AS pid');
        if (rows[0]?.pid !== client.processID) return await client.end();
        await client.query(`LISTEN ${pg.escapeIdentifier(this.options.channel)}`);
        await ended;
      } catch {
        void client.end().catch(() => {});
      }
      await sleep(LISTEN_RETRY_MS, undefined, { ref: false });
    }
  }
}

async function tlsOf({ files, sslMode }: Target, host: string): Promise<ConnectionOptions> {
  const [ca, cert, key] = await Promise.all(
    [files.ca, files.cert, files.key].map((path) => (path ? readFile(path) : undefined)),
  );
  const anyName = sslMode === 'verify-ca' && { checkServerIdentity: () => undefined };
  return { host, ca, cert, key, rejectUnauthorized: sslMode.startsWith('verify'), ...anyName };
}

/** The SQLSTATE of an error that the database itself has sent. */
export function stateOf(error: unknown): string | undefined {
  return error instanceof pg.DatabaseError ? error.code : error instanceof Error ? stateOf(error.cause) : undefined;
}

export function reasonOf(error: unknown): string {
  if (error instanceof AggregateError) return error.errors.map(reasonOf).join(', ');
  return error instanceof Error ? error.message : String(error);
}
