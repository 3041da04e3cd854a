// A server's side of its client agents: HTTP/2 inside the server port, one connection for each agent.
import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import {
  constants,
  createServer as createHttp2Server,
  type ServerHttp2Session,
  type ServerHttp2Stream,
} from 'node:http2';
import { createServer, type Socket } from 'node:net';
import type { Entrance } from '../../gateway/backing.js';
import { header } from '../../gateway/common-params.js';
import type { Keyring } from '../../gossip/keyring.js';
import { splitHostPort } from '../../lib/address.js';
import { listen } from '../../lib/listen.js';
import { type Credentials, challenge, lockOf, SHUT } from '../switchboard/handshake.js';

export const NODE_HEADER = 'x-praetor-node';
export const ADDRESS_HEADER = 'x-praetor-client-address';

/** In megabytes. The default would refuse requests while one large answer is on its way. */
export const SESSION_MEMORY = 4096;

const HANDSHAKE_TIMEOUT_MS = 5000;
/** Agents ping far more often than this. */
const SILENCE_MS = 60_000;
const VIGIL_MS = 1000;

/** Where a request that an agent passed on had entered. */
export function entranceOfRelayed({ headers }: IncomingMessage): Entrance {
  return {
    node: Buffer.from(header(headers, NODE_HEADER), 'base64url').toString(),
    address: header(headers, ADDRESS_HEADER),
  };
}

/** Serves the connections of client agents, once they have passed the handshake. */
export class AgentDoor {
  readonly #server = createHttp2Server({ maxSessionMemory: SESSION_MEMORY });
  readonly #sessions = new Set<ServerHttp2Session>();
  readonly #parked = new Set<ServerHttp2Stream>();
  #vigil: NodeJS.Timeout | undefined;
  #isOpen = false;

  readonly take = (socket: Socket): void => {
    if (this.#isOpen) this.#server.emit('connection', socket);
    else socket.destroy();
  };

  open(handle: RequestListener, hasLeader: () => boolean): void {
    this.#isOpen = true;
    this.#keepVigil(hasLeader);
    // Node.js gives these the same interface as those of HTTP/1.
    this.#server.on('request', (request, response) =>
      handle(request as unknown as IncomingMessage, response as unknown as ServerResponse),
    );
    this.#server.on('session', (session) => {
      const silence = setTimeout(() => session.destroy(), SILENCE_MS).unref();
      this.#sessions.add(session);
      session.on('ping', () => silence.refresh()).on('error', () => {});
      session.once('close', () => {
        clearTimeout(silence);
        this.#sessions.delete(session);
      });
    });
  }

  // A server with no leader hears of no change. Its silence must not pass for "nothing has changed".
  #keepVigil(hasLeader: () => boolean): void {
    this.#server.on('stream', (stream, { ':method': method, ':path': path = '' }) => {
      if (method === 'GET' && /[?&]index=/.test(path))
        this.#parked.add(stream.once('close', () => this.#parked.delete(stream)));
    });
    let hadLeader = true;
    this.#vigil = setInterval(() => {
      if (!hadLeader && !hasLeader())
        for (const stream of this.#parked) if (!stream.headersSent) stream.close(constants.NGHTTP2_REFUSED_STREAM);
      hadLeader = hasLeader();
    }, VIGIL_MS).unref();
  }

  /** Sends the agents elsewhere, and gives their requests in hand this long to finish. */
  async close(graceMs: number): Promise<void> {
    this.#isOpen = false;
    clearInterval(this.#vigil);
    const deadline = setTimeout(() => {
      for (const session of this.#sessions) session.destroy();
    }, graceMs);
    await Promise.all(
      [...this.#sessions].map((session) => new Promise<void>((done) => session.once('close', done).close())),
    );
    clearTimeout(deadline);
  }
}

/** The server port of a lone server, which only client agents have any use for. Resolves to the port that it got. */
export async function openLonePort(
  { host, port, id, keyring }: { host: string; port: number; id: string; keyring: Keyring },
  take: (socket: Socket) => void,
  defer: (cleanup: () => unknown) => void,
): Promise<number> {
  let credentials: Credentials = { id, locks: { raft: SHUT, rpc: SHUT, agent: SHUT } };
  keyring.onChange(() => {
    credentials = { id, locks: { ...credentials.locks, agent: lockOf(keyring) } };
  });
  const server = createServer({ noDelay: true }, (socket) => {
    const timer = setTimeout(() => socket.destroy(), HANDSHAKE_TIMEOUT_MS).unref();
    challenge(
      socket.on('error', () => {}),
      () => credentials,
      () => false,
    )
      .then(
        () => take(socket),
        () => socket.destroySoon(),
      )
      .finally(() => clearTimeout(timer));
  });
  const address = await listen(server, 'client agents', host, port);
  defer(() => void server.close());
  return splitHostPort(address, 0).port;
}
