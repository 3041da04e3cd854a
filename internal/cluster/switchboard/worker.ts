// Carries all traffic of the server port. It has a thread of its own, so that Raft's heartbeats never wait for a request.
import { connect, createServer, type Socket } from 'node:net';
import { parentPort, workerData } from 'node:worker_threads';
import { sourceAddress } from '../../lib/address.js';
import { messageOf } from '../../lib/errors.js';
import { listen } from '../../lib/listen.js';
import { AGENT_SOCKET, type Channel, ETCD_PEER_SOCKET, RPC_SOCKET, socketTo } from '../run-directory.js';
import { challenge, greet } from './handshake.js';
import type { FromWorker, Setup, ToWorker } from './messages.js';

/** Short, since a connection that was tried during a partition would otherwise wait out TCP's back-off. */
const DIAL_TIMEOUT_MS = 2000;
const HANDSHAKE_TIMEOUT_MS = 5000;
const TCP = { noDelay: true, keepAlive: true, keepAliveInitialDelay: 10_000 };
const SOCKETS: Record<Channel, string> = { raft: ETCD_PEER_SOCKET, rpc: RPC_SOCKET, agent: AGENT_SOCKET };

const setup: Setup = workerData;
const routes = new Map<string, { host: string; port: number }>();
let { credentials } = setup;

const tell = (message: FromWorker): void => parentPort?.postMessage(message);

parentPort?.on('message', (message: ToWorker) => {
  if (message.kind === 'credentials') {
    credentials = message.credentials;
    return;
  }
  if (!routes.has(message.id)) for (const channel of ['raft', 'rpc'] as const) offer(message.id, channel);
  routes.set(message.id, message);
});

listen(
  createServer(TCP, (socket) => void answer(socket)),
  'servers',
  setup.host,
  setup.port,
).then(
  (address) => tell({ kind: 'listening', address }),
  (error: unknown) => tell({ kind: 'failed', reason: messageOf(error) }),
);

function offer(id: string, channel: Channel): void {
  createServer((local) => void dial(local, id, channel))
    .on('error', (error) => tell({ kind: 'failed', reason: `a local socket failed: ${error.message}` }))
    .listen(`${setup.sockets}/${socketTo(id, channel)}`);
}

async function dial(local: Socket, id: string, channel: Channel): Promise<void> {
  const { host = '', port = 0 } = routes.get(id) ?? {};
  const remote = connect({ ...TCP, host, port, localAddress: sourceAddress(setup.host, host) });
  tie(local, remote);
  if (await completes(remote, DIAL_TIMEOUT_MS, greet(remote, channel, id, credentials))) splice(local, remote);
}

async function answer(remote: Socket): Promise<void> {
  remote.on('error', () => {});
  const handshake = challenge(
    remote,
    () => credentials,
    (id) => routes.has(id),
  );
  if (!(await completes(remote, HANDSHAKE_TIMEOUT_MS, handshake))) return;
  const local = connect(`${setup.sockets}/${SOCKETS[await handshake]}`);
  tie(local, remote);
  splice(local, remote);
}

async function completes(socket: Socket, withinMs: number, handshake: Promise<unknown>): Promise<boolean> {
  const peer = socket.remoteAddress;
  const timer = setTimeout(() => socket.destroy(), withinMs);
  try {
    await handshake;
    return true;
  } catch (error) {
    if (peer && socket.writableEnded && socket.bytesRead > 0)
      tell({ kind: 'refused', reason: `${peer}: ${messageOf(error)}` });
    socket.destroySoon();
    return false;
  } finally {
    clearTimeout(timer);
  }
}

// When one end goes, the other gets a moment to send what it still has.
function tie(a: Socket, b: Socket): void {
  for (const [gone, other] of [
    [a, b],
    [b, a],
  ] as const) {
    gone
      .on('error', () => {})
      .once('close', () => {
        other.destroySoon();
        setTimeout(() => other.destroy(), HANDSHAKE_TIMEOUT_MS);
      });
  }
}

function splice(a: Socket, b: Socket): void {
  a.pipe(b).pipe(a);
}
