import { once } from 'node:events';
import {
  type ClientHttp2Session,
  type ClientHttp2Stream,
  connect as connectHttp2,
  type OutgoingHttpHeaders,
} from 'node:http2';
import type { KnownServer } from '../address-book.js';
import { dial } from '../port/dial.js';
import type { Credentials } from '../port/handshake.js';
import type { Channel } from '../run-directory.js';
import { PackedClient } from './packed/client.js';
import { PACKED_PATH } from './packed/frames.js';
import { SESSION_MEMORY } from './protocol.js';

const SETTINGS_TIMEOUT_MS = 2000;
const PING_EVERY_MS = 2000;
/** This is generous, so that a busy server keeps its agents. Gossip detects most dead servers sooner. */
const MISSED_PINGS = 5;
/** By default only 200 large answers may be announced at once. */
const MOST_PUSHES = 2 ** 20;
const WINDOW_BYTES = 8 * 2 ** 20;

/** A client agent's connection to one server. All its requests share it. */
export class Connection {
  readonly openedAt = performance.now();
  readonly packed: PackedClient;
  #streams = 0;
  #isRetired = false;

  private constructor(
    readonly server: KnownServer,
    private readonly session: ClientHttp2Session,
  ) {
    let missed = 0;
    const answered = (error: Error | null): void => {
      if (!error) missed = 0;
    };
    const pinger = setInterval(() => {
      if (++missed > MISSED_PINGS) this.destroy();
      else if (!session.destroyed) session.ping(answered);
    }, PING_EVERY_MS).unref();
    session.on('error', () => {}).once('close', () => clearInterval(pinger));
    this.packed = new PackedClient(session, this.request({ ':method': 'POST', ':path': PACKED_PATH }, true));
    session.on('stream', (pushed) => this.#count(pushed));
    session.once('goaway', () => this.packed.end());
  }

  static async open(
    server: KnownServer,
    channel: Channel,
    bind: string,
    credentials: Credentials,
  ): Promise<Connection> {
    const socket = await dial(server, channel, bind, credentials);
    const signal = AbortSignal.timeout(SETTINGS_TIMEOUT_MS);
    try {
      const options = {
        maxSessionMemory: SESSION_MEMORY,
        maxReservedRemoteStreams: MOST_PUSHES,
        settings: { initialWindowSize: WINDOW_BYTES },
      };
      const session = connectHttp2('http://server', { ...options, createConnection: () => socket });
      session.on('error', () => {});
      // Only the server's SETTINGS frame shows that it is serving. A write that was sent before that could have an
      // unknown outcome for no reason.
      await Promise.race([once(session, 'remoteSettings', { signal }), once(session, 'close')]);
      if (session.destroyed) throw new Error('it hung up');
      session.setLocalWindowSize(WINDOW_BYTES);
      return new Connection(server, session);
    } catch (error) {
      socket.destroy();
      throw signal.aborted ? new Error('it did not answer') : error;
    }
  }

  get takesRequests(): boolean {
    return !this.#isRetired && !this.session.closed && !this.session.destroyed;
  }

  get isLost(): boolean {
    return !this.#isRetired && !this.takesRequests;
  }

  request(headers: OutgoingHttpHeaders, hasBody: boolean): ClientHttp2Stream {
    return this.#count(this.session.request(headers, { endStream: !hasBody }));
  }

  #count(stream: ClientHttp2Stream): ClientHttp2Stream {
    this.#streams++;
    return stream.once('close', () => {
      this.#streams--;
      if (this.#isRetired && this.#streams === 0) this.session.close();
    });
  }

  /** Stops taking requests, and closes the connection once those in progress are answered. */
  retire(): void {
    this.#isRetired = true;
    this.packed.end();
    if (this.#streams === 0) this.session.close();
  }

  destroy(): void {
    this.session.destroy(new Error('the connection was lost'));
  }

  onClose(listener: () => void): void {
    this.session.once('close', listener);
  }
}
