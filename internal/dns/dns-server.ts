import type { Socket } from 'node:net';
import { joinHostPort } from '../lib/net/address.js';
import { framesOf, withLength } from '../lib/net/frames.js';
import { type Listener, listenOnBoth } from '../lib/net/listen.js';
import { LENGTH_BYTES, MAX_TCP_BYTES, type Transport } from './transport.js';

const IDLE_MS = 10_000;
const MAX_CONNECTIONS = 1024;
/** While the servers are unreachable, queries pile up. Above this many they are dropped, and their senders retry. */
const MAX_IN_HAND = 10_000;

/** Resolves to nothing if there is to be no answer. */
type Respond = (packet: Buffer, transport: Transport, address: string) => Promise<Buffer | undefined>;

/** Serves DNS on one port, over both UDP and TCP. */
export async function serveDns(respond: Respond, host: string, wantedPort: number): Promise<Listener> {
  const { udp, tcp, port } = await listenOnBoth('DNS', host, wantedPort);
  const sockets = new Set<Socket>();
  let inHand = 0;
  let isOpen = true;
  udp.on('message', (packet, from) => {
    if (inHand >= MAX_IN_HAND || from.port === 0) return;
    inHand++;
    void respond(packet, 'udp', from.address).then((reply) => {
      inHand--;
      if (reply && isOpen) udp.send(reply, from.port, from.address);
    });
  });
  tcp.maxConnections = MAX_CONNECTIONS;
  tcp.on('connection', (socket) => {
    sockets.add(socket.on('error', () => {}).once('close', () => sockets.delete(socket)));
    serveTcp(socket, respond).catch(() => socket.destroy());
  });
  return {
    address: joinHostPort(host, port),
    async close() {
      isOpen = false;
      for (const socket of sockets) socket.destroy();
      await Promise.all([new Promise((done) => tcp.close(done)), new Promise<void>((done) => udp.close(done))]);
    },
  };
}

// The timeout covers a whole query and its answer, so a client cannot hold the connection by sending or reading slowly.
async function serveTcp(socket: Socket, respond: Respond): Promise<void> {
  const timer = setTimeout(() => socket.destroy(), IDLE_MS).unref();
  // A client may close its side as soon as it has asked.
  socket.allowHalfOpen = true;
  try {
    for await (const packet of framesOf(socket, MAX_TCP_BYTES, LENGTH_BYTES)) {
      timer.refresh();
      const reply = await respond(packet, 'tcp', socket.remoteAddress ?? '');
      if (!reply) return;
      await new Promise((written) => socket.write(withLength(reply, LENGTH_BYTES), written));
      timer.refresh();
    }
  } finally {
    clearTimeout(timer);
  }
}
