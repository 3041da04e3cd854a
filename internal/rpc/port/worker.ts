// Carries all traffic of the server port. It has a thread of its own, so that Raft's heartbeats never wait for a
// request.
import { connect, createServer, type Socket } from 'node:net';
import { parentPort, workerData } from 'node:worker_threads';
import { messageOf } from '../../lib/errors.js';
import { listen } from '../../lib/net/listen.js';
import { AGENT_SOCKET, type Channel, ETCD_PEER_SOCKET, RPC_SOCKET, socketTo } from '../run-directory.js';
import { type Destination, dial, TCP } from './dial.js';
import { HandshakeAuthenticator } from './handshake-authenticator.js';
import type { FromWorker, Setup, ToWorker } from './messages.js';

const LINGER_MS = 5000;
const SOCKETS: Record<Channel, string> = {
  raft: ETCD_PEER_SOCKET,
  rpc: RPC_SOCKET,
  agent: AGENT_SOCKET,
  enrol: AGENT_SOCKET,
};

const setup: Setup = workerData;
const routes = new Map<string, Destination>();
let { credentials } = setup;

const tell = (message: FromWorker): void => parentPort?.postMessage(message);

const logFailure = (reason: string): void => tell({ kind: 'refused', reason });
const authenticator = new HandshakeAuthenticator(
  () => credentials,
  (id) => routes.has(id),
  logFailure,
);

parentPort?.on('message', (message: ToWorker) => {
  if (message.kind === 'credentials') {
    credentials = message.credentials;
    return;
  }
  const { to } = message;
  if (!routes.has(to.id)) for (const channel of ['raft', 'rpc'] as const) offer(to.id, channel);
  routes.set(to.id, to);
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
  createServer((local) => void call(local, id, channel))
    .on('error', (error) => tell({ kind: 'failed', reason: `a local socket failed: ${error.message}` }))
    .listen(`${setup.sockets}/${socketTo(id, channel)}`);
}

async function call(local: Socket, id: string, channel: Channel): Promise<void> {
  const to = routes.get(id) as Destination;
  local.on('error', () => {});
  try {
    splice(local, await dial(to, channel, setup.host, credentials));
    if (channel === 'rpc') tell({ kind: 'dialled', id, failure: undefined });
  } catch (error) {
    if (channel === 'rpc') tell({ kind: 'dialled', id, failure: messageOf(error) });
    if (/certificate|SSL|TLS/.test(messageOf(error))) logFailure(`to ${to.host}: ${messageOf(error)}`);
    local.destroy();
  }
}

async function answer(remote: Socket): Promise<void> {
  const arrival = await authenticator.admit(remote);
  if (!arrival) return;
  const { socket, channel, address } = arrival;
  const local = connect(`${setup.sockets}/${SOCKETS[channel]}`);
  if (SOCKETS[channel] === AGENT_SOCKET) local.write(`${channel} ${address}\n`);
  splice(local, socket);
}

function splice(a: Socket, b: Socket): void {
  pipeOneWay(a, b);
  pipeOneWay(b, a);
}

function pipeOneWay(from: Socket, to: Socket): void {
  // When one end closes, the other gets a moment to send its remaining data.
  const closeOther = (): void => {
    to.destroySoon();
    setTimeout(() => to.destroy(), LINGER_MS);
  };
  from.on('error', () => {});
  if (from.destroyed) closeOther();
  else from.once('close', closeOther).pipe(to);
}
