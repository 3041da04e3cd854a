import { createServer, type Socket } from 'node:net';
import type { Limits } from '../../config/limits.js';
import type { Live } from '../../lib/async/live.js';
import { ConnectionLimit } from '../../lib/net/connection-limit.js';
import { type Listener, listen } from '../../lib/net/listen.js';
import type { LoopbackClient } from '../loopback-client.js';
import { RpcConnection } from './connection.js';

/**
 * The MsgPack agent RPC. Every command is a call of the agent's HTTP routes, and so under the same ACLs, policy and
 * audit.
 */
export async function serveAgentRpc(
  inner: LoopbackClient,
  limits: Live<Limits>,
  host: string,
  port: number,
): Promise<Listener> {
  const connections = new ConnectionLimit();
  const open = new Map<Socket, RpcConnection>();
  // A client may shut its side once it has sent all its commands.
  const server = createServer(
    { noDelay: true, allowHalfOpen: true, keepAlive: true, keepAliveInitialDelay: 30_000 },
    (socket) => {
      const { maxConnectionsPerClient, handshakeMs } = limits.value.serverPort;
      if (!connections.admits(socket, maxConnectionsPerClient)) return void socket.destroy();
      const timer = setTimeout(() => socket.destroy(), handshakeMs).unref();
      const conversation = new RpcConnection(socket, inner, () => clearTimeout(timer));
      open.set(socket, conversation);
      socket.once('close', () => open.delete(socket));
      void conversation.run();
    },
  );
  return {
    address: await listen(server, 'the agent RPC', host, port),
    async close(graceMs) {
      const deadline = setTimeout(() => {
        for (const socket of open.keys()) socket.destroy();
      }, graceMs);
      for (const conversation of open.values()) void conversation.end();
      await new Promise((done) => server.close(done));
      clearTimeout(deadline);
    },
  };
}
