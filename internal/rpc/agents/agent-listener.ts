// A server's side of its client agents, and of other datacenters' servers: HTTP/2 inside the server port, one
// connection for each agent.

import type { ServerResponse } from 'node:http';
import {
  constants,
  createServer as createHttp2Server,
  type Http2Session,
  type ServerHttp2Session,
  type ServerHttp2Stream,
} from 'node:http2';
import type { Origin } from '../../filters/request.js';
import { header } from '../../gateway/common-params.js';
import type { Handler, HttpRequest, HttpResponse } from '../../gateway/messages.js';
import type { AcceptedConnection } from '../port/handshake-authenticator.js';
import { PACKED_PATH } from './packed/frames.js';
import { servePacked } from './packed/server.js';
import { ADDRESS_HEADER, NODE_HEADER, SESSION_MEMORY, SOURCE_HEADER } from './protocol.js';

/** Agents ping far more often than this. */
const SILENCE_MS = 60_000;
const VIGIL_MS = 1000;

/** Node.js gives a request of HTTP/2 the interface of one of HTTP/1, and its stream besides. */
type RelayedRequest = HttpRequest & { readonly stream?: ServerHttp2Stream };

const arrivals = new WeakMap<Http2Session, AcceptedConnection>();

function arrivalOf({ stream }: RelayedRequest): AcceptedConnection | undefined {
  return stream?.session && arrivals.get(stream.session);
}

function isParked({ method, url = '' }: HttpRequest): boolean {
  return method === 'GET' && /[?&]index=/.test(url);
}

/**
 * Where a relayed request came from. Only the connection's address is observed here. The rest is what the agent
 * reports.
 */
export function originOfRelayed(request: HttpRequest): Origin {
  const peer = arrivalOf(request)?.address ?? '';
  const remoteSource = header(request.headers, SOURCE_HEADER);
  return {
    node: Buffer.from(header(request.headers, NODE_HEADER), 'base64url').toString(),
    address: header(request.headers, ADDRESS_HEADER),
    source: remoteSource ? `${remoteSource} via ${peer}` : peer,
  };
}

/** Serves the connections of client agents, once they have passed the handshake. */
export class AgentListener {
  readonly #server = createHttp2Server({ maxSessionMemory: SESSION_MEMORY });
  readonly #sessions = new Set<ServerHttp2Session>();
  /** For each parked query, the function that refuses it. */
  readonly #parked = new Map<HttpResponse, () => void>();
  #leaderCheck: NodeJS.Timeout | undefined;
  #isOpen = false;

  readonly take = (arrival: AcceptedConnection): void => {
    if (!this.#isOpen) return void arrival.socket.destroy();
    const note = (session: ServerHttp2Session): unknown => arrivals.set(session, arrival);
    this.#server.on('session', note).emit('connection', arrival.socket);
    this.#server.off('session', note);
  };

  /** An agent that connected on the enrolment channel may call only `enrolmentPath`. */
  open(handle: Handler, hasLeader: () => boolean, enrolmentPath: string): void {
    this.#isOpen = true;
    this.#failParkedWithoutLeader(hasLeader);
    this.#server.on('request', (request: RelayedRequest, response: ServerResponse) => {
      if (arrivalOf(request)?.channel !== 'agent' && request.url !== enrolmentPath)
        return void response.writeHead(403, { 'content-length': 0 }).end();
      const { url, stream } = request;
      if (url === PACKED_PATH && stream)
        return servePacked(stream, (packed, answer) => {
          if (isParked(packed)) this.#park(answer, () => answer.refuse());
          handle(packed, answer);
        });
      if (isParked(request)) this.#park(response, () => stream?.close(constants.NGHTTP2_REFUSED_STREAM));
      handle(request, response);
    });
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

  #park(response: HttpResponse, refuse: () => void): void {
    this.#parked.set(response, refuse);
    response.once('close', () => this.#parked.delete(response));
  }

  // A server with no leader sees no changes, so its parked queries would wrongly report that nothing has changed. It
  // fails them instead, and their agents ask another server.
  #failParkedWithoutLeader(hasLeader: () => boolean): void {
    let hadLeader = true;
    this.#leaderCheck = setInterval(() => {
      if (!hadLeader && !hasLeader())
        for (const [response, refuse] of this.#parked) if (!response.headersSent) refuse();
      hadLeader = hasLeader();
    }, VIGIL_MS).unref();
  }

  /** Tells the agents to move to another server, and gives their requests in progress this long to finish. */
  async close(graceMs: number): Promise<void> {
    this.#isOpen = false;
    clearInterval(this.#leaderCheck);
    const deadline = setTimeout(() => {
      for (const session of this.#sessions) session.destroy();
    }, graceMs);
    await Promise.all(
      [...this.#sessions].map((session) => new Promise<void>((done) => session.once('close', done).close())),
    );
    clearTimeout(deadline);
  }
}
