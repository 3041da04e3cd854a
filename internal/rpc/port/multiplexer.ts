import type { Socket } from 'node:net';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { failureLogger } from '../../lib/async/repeat.js';
import { PraetorError } from '../../lib/errors.js';
import { splitHostPort } from '../../lib/net/address.js';
import { PACKAGE_ROOT } from '../../lib/process/package.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import type { Channel } from '../run-directory.js';
import type { Destination } from './dial.js';
import { type Credentials, readLine } from './handshake.js';
import type { AcceptedConnection } from './handshake-authenticator.js';
import type { FromWorker, Setup, ToWorker } from './messages.js';

const WORKER = join(PACKAGE_ROOT, 'dist/internal/rpc/port/worker.js');

/**
 * The server port. etcd and the servers' own gRPC use only Unix sockets in the run directory, and the multiplexer
 * connects those to their counterparts on other servers. So etcd has no TCP port, and stores no IP address.
 */
export class ConnectionMultiplexer {
  private constructor(
    readonly port: number,
    private readonly worker: Worker,
    private credentials: Credentials,
    /** For each server, why the last connection to it could not be opened. Its callers see only a closed socket. */
    readonly dialFailures: ReadonlyMap<string, string | undefined>,
  ) {}

  static open(setup: Setup, log: Logger, fail: (error: PraetorError) => void): Promise<ConnectionMultiplexer> {
    const { credentials } = setup;
    const worker = new Worker(WORKER, { workerData: setup });
    const logFailure = refusalLogger(log);
    const dialFailures = new Map<string, string | undefined>();
    return new Promise((resolve, reject) => {
      let report: typeof fail = (error) => void worker.terminate().then(() => reject(error));
      worker.on('error', (cause) =>
        report(new PraetorError('internal', `the server port failed: ${cause.message}`, { cause })),
      );
      worker.on('message', (message: FromWorker) => {
        if (message.kind === 'dialled') return void dialFailures.set(message.id, message.failure);
        if (message.kind === 'refused') return logFailure(message.reason);
        if (message.kind === 'failed') return report(new PraetorError('unavailable', message.reason));
        report = fail;
        resolve(new ConnectionMultiplexer(splitHostPort(message.address, 0).port, worker, credentials, dialFailures));
      });
    });
  }

  /** Channels that are not named keep their keys. */
  update({ channelKeys, rules = this.credentials.rules }: Partial<Omit<Credentials, 'id'>>): void {
    this.credentials = {
      id: this.credentials.id,
      rules,
      channelKeys: { ...this.credentials.channelKeys, ...channelKeys },
    };
    this.#post({ kind: 'credentials', credentials: this.credentials });
  }

  /** Makes a server reachable through its local sockets, and accepts its calls. */
  route(to: Destination): void {
    this.#post({ kind: 'route', to });
  }

  async close(): Promise<void> {
    await this.worker.terminate();
  }

  #post(message: ToWorker): void {
    this.worker.postMessage(message);
  }
}

export function refusalLogger(log: Logger): (reason: string) => void {
  return failureLogger(log, 'warn', 'a connection on the server port was refused');
}

/**
 * Accepts a connection that the worker thread has passed to the agents' socket. Its first line identifies the caller.
 */
export async function acceptFromWorker(socket: Socket): Promise<AcceptedConnection> {
  const [channel, address = ''] = (await readLine(socket.on('error', () => {}))).split(' ');
  return { socket, address, channel: channel as Channel };
}
