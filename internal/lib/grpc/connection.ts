import { type ClientHttp2Session, connect as connectHttp2 } from 'node:http2';
import { connect, isIP, type Socket } from 'node:net';
import { checkServerIdentity, connect as connectTls } from 'node:tls';
import { messageOf } from '../errors.js';
import { splitHostPort } from '../net/address.js';
import { Unanswered } from './client-call.js';
import { Status } from './wire.js';

export interface ChannelTls {
  readonly ca: Buffer | undefined;
  readonly cert: Buffer | undefined;
  readonly key: Buffer | undefined;
  /** The name that the server's certificate must have, if not that of its host. */
  readonly serverName: string | undefined;
}

/** The call was never sent. */
export class NotConnected extends Unanswered {
  constructor(reason: string) {
    super(Status.UNAVAILABLE, `no connection: ${reason}`);
  }
}

const CONNECT_TIMEOUT_MS = 6000;
const WINDOW_BYTES = 8 * 2 ** 20;

/** Resolves once the server has shown that it speaks HTTP/2. It rejects with `NotConnected`. */
export function openSession(
  target: string,
  tls: ChannelTls | undefined,
  signal: AbortSignal,
): Promise<ClientHttp2Session> {
  return new Promise<ClientHttp2Session>((resolve, reject) => {
    const authority = target.startsWith('unix:') ? 'localhost' : (tls?.serverName ?? target);
    const session = connectHttp2(
      `${tls ? 'https' : 'http'}://${isIP(authority) === 6 ? `[${authority}]` : authority}`,
      {
        createConnection: () => dial(target, tls),
        settings: { initialWindowSize: WINDOW_BYTES, enablePush: false },
        maxSessionMemory: Number.MAX_SAFE_INTEGER,
      },
    );
    const stopWaiting = (): void => {
      clearTimeout(timer);
      signal.removeEventListener('abort', giveUp);
    };
    const fail = (error: Error): void => {
      stopWaiting();
      session.destroy();
      reject(error);
    };
    const giveUp = (): void => fail(new Error('it did not answer'));
    const timer = setTimeout(giveUp, CONNECT_TIMEOUT_MS);
    signal.addEventListener('abort', giveUp);
    session.on('error', fail).once('close', () => fail(new Error('it closed the connection')));
    session.once('remoteSettings', () => {
      if (session.destroyed) return;
      stopWaiting();
      session.setLocalWindowSize(WINDOW_BYTES);
      resolve(session);
    });
  }).catch((error: unknown) => Promise.reject(new NotConnected(messageOf(error))));
}

function dial(target: string, tls: ChannelTls | undefined): Socket {
  if (target.startsWith('unix:')) return connect(target.slice('unix:'.length));
  const address = { ...splitHostPort(target, 443), autoSelectFamily: true };
  if (!tls) return connect(address);
  const { ca, cert, key, serverName = address.host } = tls;
  return connectTls({
    ...address,
    ca,
    cert,
    key,
    servername: isIP(serverName) ? '' : serverName,
    ALPNProtocols: ['h2'],
    // Set explicitly, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn verification off.
    rejectUnauthorized: true,
    checkServerIdentity: (_, certificate) => checkServerIdentity(serverName, certificate),
  });
}
