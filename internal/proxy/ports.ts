import { once } from 'node:events';
import { chmod, lstat, rm } from 'node:fs/promises';
import { createServer, type Server, type Socket } from 'node:net';
import { failureLogger } from '../lib/async/repeat.js';
import { joinHostPort } from '../lib/net/address.js';
import { listen } from '../lib/net/listen.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Address } from './plan.js';

export interface Port {
  /** For the log. */
  readonly role: string;
  readonly bind: Address;
  readonly maxConnections?: number | undefined;
  /** The connection is closed once it has settled. */
  serve(socket: Socket): Promise<void>;
}

/** The proxy's listeners. One that is wanted again stays open, with its connections. */
export class Ports {
  readonly #open = new Map<string, { server: Server; port: Port }>();
  readonly #sockets = new Set<Socket>();
  readonly #logFailure: (error: unknown) => void;

  constructor(private readonly log: Logger) {
    this.#logFailure = failureLogger(log, 'warn', 'a connection has failed');
  }

  /** If one cannot be opened, the others still are. */
  async keep(ports: readonly Port[]): Promise<void> {
    const wanted = new Map(
      ports.map((port) => ['path' in port.bind ? port.bind.path : joinHostPort(port.bind.host, port.bind.port), port]),
    );
    for (const [address, { server }] of this.#open)
      if (!wanted.has(address) && this.#open.delete(address)) server.close();
    const outcomes = await Promise.allSettled([...wanted].map(([address, port]) => this.#offer(address, port)));
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  async close(): Promise<void> {
    await this.keep([]);
    for (const socket of this.#sockets) socket.destroy();
  }

  async #offer(address: string, port: Port): Promise<void> {
    const known = this.#open.get(address);
    const entry = known ?? { server: createServer({ allowHalfOpen: true, noDelay: true, keepAlive: true }), port };
    entry.port = port;
    entry.server.maxConnections = port.maxConnections || Number.POSITIVE_INFINITY;
    if (known) return;
    await bind(
      entry.server.on('connection', (socket) => void this.#serve(entry.port, socket)),
      port,
    );
    this.#open.set(address, entry);
    entry.server.on('error', this.#logFailure);
    this.log.info({ address }, `listening for ${port.role}`);
  }

  async #serve({ role, serve }: Port, socket: Socket): Promise<void> {
    this.#sockets.add(socket.on('error', () => {}));
    await serve(socket).catch((error: Error) => this.#logFailure(`${role}: ${error.message}`));
    this.#sockets.delete(socket.destroy());
  }
}

async function bind(server: Server, { role, bind: where }: Port): Promise<void> {
  if (!('path' in where)) return void (await listen(server, role, where.host, where.port));
  // A proxy that was killed leaves its socket behind.
  if ((await lstat(where.path).catch(() => undefined))?.isSocket()) await rm(where.path);
  await once(server.listen(where.path), 'listening');
  if (where.mode) await chmod(where.path, where.mode);
}
