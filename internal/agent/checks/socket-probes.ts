// The checks that open a connection of their own: TCP, UDP, gRPC and HTTP/2 ping.
import { createSocket } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { type ClientHttp2Session, connect as connectHttp2, type IncomingHttpHeaders } from 'node:http2';
import { connect, isIP, type Socket } from 'node:net';
import { addAbortSignal } from 'node:stream';
import { type ConnectionOptions, connect as connectTls } from 'node:tls';
import { BinaryReader, BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { joinHostPort, splitHostPort } from '../../lib/net/address.js';
import { withLength } from '../../lib/net/frames.js';
import type { Result } from '../local/local-state.js';
import type { SecuredProbe as Probe } from './probe-tls.js';

const GRPC_HEALTH = { path: '/grpc.health.v1.Health/Check', prefixBytes: 5, maxBytes: 4096 };
const SERVING_STATUSES = ['UNKNOWN', 'SERVING', 'NOT_SERVING', 'SERVICE_UNKNOWN'];

export async function probeTcp(probe: Probe, signal: AbortSignal): Promise<Result> {
  (await open(probe.tcp, probe.tcpUseTls && probe.tls, signal)).destroy();
  return { status: 'passing', output: `TCP connect ${probe.tcp}: Success` };
}

/** No reply counts as passing, since many services ignore what they do not understand. A refused datagram fails. */
export async function probeUdp({ udp }: Probe, signal: AbortSignal): Promise<Result> {
  const { host, port } = endpointOf(udp);
  const { address, family } = await lookup(host);
  const socket = createSocket(family === 6 ? 'udp6' : 'udp4').on('error', () => {});
  try {
    socket.connect(port, address);
    await once(socket, 'connect', { signal });
    socket.send('praetor-udp-check');
    await once(socket, 'message', { signal }).catch((error: unknown) => signal.aborted || Promise.reject(error));
    return { status: 'passing', output: `UDP connect ${udp}: Success` };
  } finally {
    socket.close();
  }
}

export function probeH2Ping(probe: Probe, signal: AbortSignal): Promise<Result> {
  return overHttp2(probe.h2ping, probe.h2pingUseTls && probe.tls, signal, async (session) => {
    await new Promise<void>((resolve, reject) => session.ping((error) => (error ? reject(error) : resolve())));
    return { status: 'passing', output: 'HTTP2 ping was successful' };
  });
}

/** One call of the standard health service. It is made by hand, so that TLS is set up as for every other check. */
export function probeGrpc(probe: Probe, signal: AbortSignal): Promise<Result> {
  const [, address = '', service = ''] = /^([^/]*)\/?(.*)$/s.exec(probe.grpc) ?? [];
  return overHttp2(address, probe.grpcUseTls && probe.tls, signal, async (session) => {
    const call = session.request({
      ':method': 'POST',
      ':path': GRPC_HEALTH.path,
      'content-type': 'application/grpc',
      te: 'trailers',
    });
    const headers: IncomingHttpHeaders = {};
    for (const event of ['response', 'trailers'])
      call.on(event, (more: IncomingHttpHeaders) => Object.assign(headers, more));
    const request = new BinaryWriter().tag(1, WireType.LengthDelimited).string(service).finish();
    call.end(Buffer.concat([Buffer.of(0), withLength(request)]));
    let answer = Buffer.alloc(0);
    for await (const chunk of call) answer = Buffer.concat([answer, chunk]).subarray(0, GRPC_HEALTH.maxBytes);
    const code = headers['grpc-status'];
    if (code !== '0')
      throw new Error(code ? `gRPC status ${code} ${headers['grpc-message'] ?? ''}` : 'it does not speak gRPC');
    const status = servingStatusIn(answer.subarray(GRPC_HEALTH.prefixBytes));
    if (status !== 'SERVING') throw new Error(`serving status ${status}`);
    return { status: 'passing', output: `gRPC check ${probe.grpc}: success` };
  });
}

function servingStatusIn(message: Uint8Array): string | undefined {
  const reader = new BinaryReader(message);
  while (reader.pos < reader.len) {
    const [field, type] = reader.tag();
    if (field === 1) return SERVING_STATUSES[reader.int32()];
    reader.skip(type, field);
  }
  return SERVING_STATUSES[0];
}

async function overHttp2(
  address: string,
  tls: ConnectionOptions | false,
  signal: AbortSignal,
  use: (session: ClientHttp2Session) => Promise<Result>,
): Promise<Result> {
  const socket = await open(address, tls, signal, ['h2']);
  const { host, port } = endpointOf(address);
  const session = connectHttp2(`${tls ? 'https' : 'http'}://${joinHostPort(host, port)}`, {
    createConnection: () => socket,
  });
  session.on('error', () => {});
  const ended = once(session, 'close', { signal }).then(() => Promise.reject(new Error('it hung up')));
  try {
    return await Promise.race([once(session, 'remoteSettings').then(() => use(session)), ended]);
  } finally {
    session.destroy();
  }
}

async function open(
  address: string,
  tls: ConnectionOptions | false,
  signal: AbortSignal,
  protocols?: string[],
): Promise<Socket> {
  const endpoint = endpointOf(address);
  const servername = isIP(endpoint.host) ? undefined : endpoint.host;
  const socket = tls ? connectTls({ ...endpoint, servername, ...tls, ALPNProtocols: protocols }) : connect(endpoint);
  socket.on('error', () => {});
  addAbortSignal(signal, socket);
  await once(socket, tls ? 'secureConnect' : 'connect');
  return socket;
}

/** As in Go, ":80" is on this machine. */
function endpointOf(address: string): { host: string; port: number } {
  const endpoint = splitHostPort(address.replace(/^:(?=\d+$)/, 'localhost:'), 0);
  if (endpoint.port === 0) throw new Error('the address has no port');
  return endpoint;
}
