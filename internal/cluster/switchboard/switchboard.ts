import { Worker } from 'node:worker_threads';
import { splitHostPort } from '../../lib/address.js';
import { PraetorError } from '../../lib/errors.js';
import type { Logger } from '../../lib/logger.js';
import { complaint } from '../../lib/repeat.js';
import type { Channel } from '../run-directory.js';
import { type Credentials, type Lock, SHUT } from './handshake.js';
import type { FromWorker, Setup, ToWorker } from './messages.js';

/**
 * The server port. Both etcd and the servers' own gRPC speak only to Unix sockets in the run directory; this joins
 * those to their counterparts on other servers. So etcd has no port at all, and no address is part of its data.
 */
export class Switchboard {
  private constructor(
    readonly port: number,
    private readonly worker: Worker,
    private credentials: Credentials,
  ) {}

  static open(
    setup: Omit<Setup, 'credentials'>,
    id: string,
    log: Logger,
    fail: (error: PraetorError) => void,
  ): Promise<Switchboard> {
    const credentials = { id, locks: { raft: SHUT, rpc: SHUT, agent: SHUT } };
    const worker = new Worker(new URL('./worker.js', import.meta.url), { workerData: { ...setup, credentials } });
    const complain = complaint(log, 'warn', 'a connection to the server port was refused');
    return new Promise((resolve, reject) => {
      let report: typeof fail = (error) => void worker.terminate().then(() => reject(error));
      worker.on('error', (cause) =>
        report(new PraetorError('internal', `the server port failed: ${cause.message}`, { cause })),
      );
      worker.on('message', (message: FromWorker) => {
        if (message.kind === 'refused') return complain(message.reason);
        if (message.kind === 'failed') return report(new PraetorError('unavailable', message.reason));
        report = fail;
        resolve(new Switchboard(splitHostPort(message.address, 0).port, worker, credentials));
      });
    });
  }

  setLock(channel: Channel, lock: Lock): void {
    // Copies: a Buffer would take its whole pool to the other thread.
    const copied = { ...lock, keys: lock.keys.map((key) => new Uint8Array(key)) };
    this.credentials = { ...this.credentials, locks: { ...this.credentials.locks, [channel]: copied } };
    this.#post({ kind: 'credentials', credentials: this.credentials });
  }

  /** Makes a server reachable through its sockets, and lets it call. */
  route(id: string, host: string, port: number): void {
    this.#post({ kind: 'route', id, host, port });
  }

  async close(): Promise<void> {
    await this.worker.terminate();
  }

  #post(message: ToWorker): void {
    this.worker.postMessage(message);
  }
}
