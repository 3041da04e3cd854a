import { createServer, type RequestListener } from 'node:http';
import { type Duplex, duplexPair } from 'node:stream';
import { HttpApi } from '../lib/http/http-api.js';

/**
 * Calls the agent's routes from inside the process, without a socket. It takes a token, and the address that the
 * request should appear to come from.
 */
export type LoopbackClient = (token: string, address?: string) => HttpApi;

export function loopbackClient(handle: RequestListener): LoopbackClient {
  const server = createServer(handle);
  return (token, remoteAddress) => {
    const createConnection = (): Duplex => {
      const [near, far] = duplexPair();
      server.emit('connection', Object.assign(far, { remoteAddress }));
      return near.once('close', () => far.destroy());
    };
    return new HttpApi({
      url: 'http://agent',
      headers: token ? { 'X-Consul-Token': token } : {},
      options: { createConnection },
    });
  };
}
