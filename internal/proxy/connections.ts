// One connection, into the service or out to an upstream.
import { constants } from 'node:crypto';
import { once } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import { pipeline } from 'node:stream/promises';
import * as tls from 'node:tls';
import { messageOf } from '../lib/errors.js';
import type { HttpApi } from '../lib/http/http-api.js';
import { lenient, shape } from '../lib/json/shape.js';
import { joinHostPort } from '../lib/net/address.js';
import { TlsAcceptor } from '../lib/tls/context.js';
import { spiffeId, spiffeIdIn } from '../lib/tls/spiffe.js';
import type { Inbound } from './plan.js';
import type { Candidate } from './resolver.js';

const MOST_TRIES = 3;
const AUTHORIZE_MS = 10_000;

const verdictShape = lenient({ Authorized: shape.boolean, Reason: shape.string });

export interface Identity {
  readonly trustDomain: string;
  readonly roots: readonly string[];
  readonly cert: string;
  readonly key: string;
}

/** Holds one certificate and one set of roots. Connections that it has made outlast it. */
export class Connector {
  readonly #context: tls.SecureContext;
  readonly #acceptor: TlsAcceptor;

  constructor(
    private readonly api: HttpApi,
    private readonly service: string,
    private readonly inbound: Inbound | undefined,
    private readonly identity: Identity,
  ) {
    const { roots, cert, key } = identity;
    this.#context = tls.createSecureContext({
      ca: [...roots],
      cert,
      key,
      minVersion: 'TLSv1.2',
      secureOptions: constants.SSL_OP_NO_TICKET,
    });
    this.#acceptor = new TlsAcceptor(
      { authorities: roots, cert, key, minVersion: 'TLSv1.2', ciphers: [], verifiesIncoming: true },
      {
        allowHalfOpen: true,
        handshakeTimeout: inbound?.handshakeTimeoutMs || 10_000,
        ...(inbound?.speaksHttp2 && { ALPNProtocols: ['h2'] }),
      },
    );
  }

  /** No connection is made to the service until the intentions have allowed the caller. */
  async admit(plain: Socket): Promise<void> {
    const { api, service: Target, inbound } = this;
    // Health checks connect and hang up.
    plain.once('end', () => plain.destroy());
    const caller = await this.#acceptor.accept(plain).catch(() => undefined);
    if (!caller || !inbound) return;
    const ClientCertURI = spiffeIdIn(caller.getPeerX509Certificate()?.subjectAltName);
    const body = JSON.stringify({ Target, ClientCertURI });
    const answer = await api.call('POST', '/v1/agent/connect/authorize', {}, body, AbortSignal.timeout(AUTHORIZE_MS));
    const { Authorized, Reason } = verdictShape(answer, 'the verdict');
    if (!Authorized) throw new Error(`${ClientCertURI} is refused: ${Reason}`);
    const local = connect({ ...inbound.service, allowHalfOpen: true, noDelay: true });
    await join(caller, await opened(local, 'connect', inbound.connectTimeoutMs || 1000));
  }

  async forward(local: Socket, candidates: readonly Candidate[]): Promise<void> {
    let failure = 'it has no healthy instance';
    for (const candidate of candidates.slice(0, MOST_TRIES)) {
      const remote = await this.#dial(candidate).catch((error: unknown) => {
        failure = `${joinHostPort(candidate.host, candidate.port)}: ${messageOf(error)}`;
      });
      if (remote) return await join(local, remote);
    }
    throw new Error(failure);
  }

  #dial({ host, port, identity, serverName, timeoutMs }: Candidate): Promise<Socket> {
    const wanted = spiffeId({ ...identity, trustDomain: this.identity.trustDomain });
    const options = {
      host,
      port,
      allowHalfOpen: true,
      secureContext: this.#context,
      rejectUnauthorized: true,
      servername: serverName && !isIP(serverName) ? serverName : undefined,
      checkServerIdentity(_: string, { subjectaltname }: tls.PeerCertificate): Error | undefined {
        const shown = spiffeIdIn(subjectaltname);
        return shown === wanted ? undefined : new Error(`it is ${shown || 'no service'}, and not ${wanted}`);
      },
    };
    return opened(tls.connect(options).setNoDelay(), 'secureConnect', timeoutMs);
  }
}

async function opened(socket: Socket, event: string, timeoutMs: number): Promise<Socket> {
  const timer = setTimeout(() => socket.destroy(new Error(`no connection within ${timeoutMs} ms`)), timeoutMs);
  await once(
    socket.on('error', () => {}),
    event,
  ).finally(() => clearTimeout(timer));
  return socket.setKeepAlive(true, 30_000);
}

/** Either side may half-close. An error closes both sockets, and is left to the two ends to report. */
async function join(a: Socket, b: Socket): Promise<void> {
  await Promise.all([pipeline(a, b), pipeline(b, a)]).catch(() => {});
  for (const socket of [a, b]) socket.destroy();
}
