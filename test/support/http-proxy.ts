import { createServer, request } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { connect } from 'node:net';
import { pipeline } from 'node:stream';
import { listening } from './discovery.js';

// Those of the machine that runs the tests would take their requests elsewhere.
for (const name of Object.keys(process.env)) if (/^(https?|no)_proxy$/i.test(name)) delete process.env[name];

const PASSWORD = 'p@ss/wörd';
export const ENCODED_PASSWORD = encodeURIComponent(PASSWORD);
export const AUTHORIZATION = `Basic ${Buffer.from(`me:${PASSWORD}`).toString('base64')}`;

/** A forward proxy that demands a password, and to which every host name means 127.0.0.1. `seen` lists its requests. */
export async function proxyServer(t, tls = undefined) {
  const seen = [];
  const admits = ({ method, url, headers }) => {
    seen.push(`${method} ${url}`);
    return headers['proxy-authorization'] === AUTHORIZATION;
  };
  const server = tls ? createSecureServer(tls) : createServer();
  server.on('request', (incoming, response) => {
    if (!admits(incoming)) return void response.writeHead(407).end();
    const { port, pathname, search } = new URL(incoming.url);
    const { 'proxy-authorization': _, ...headers } = incoming.headers;
    const options = {
      host: '127.0.0.1',
      port,
      path: pathname + search,
      method: incoming.method,
      headers,
      agent: false,
    };
    const onward = request(options, (answer) =>
      pipeline(answer, response.writeHead(answer.statusCode, answer.headers), () => {}),
    );
    incoming.pipe(onward.on('error', () => response.destroy()));
  });
  server.on('connect', (incoming, socket) => {
    if (!admits(incoming)) return void socket.end('HTTP/1.1 407 Proxy Authentication Required\r\n\r\n');
    const onward = connect(Number(incoming.url.split(':').at(-1)), '127.0.0.1');
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    pipeline(socket, onward, socket, () => {});
  });
  const address = `127.0.0.1:${await listening(t, server)}`;
  return { seen, address, url: `${tls ? 'https' : 'http'}://me:${ENCODED_PASSWORD}@${address}` };
}
