import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { createServer as createTcpServer } from 'node:net';
import t from 'tap';
import { requestExternal } from '../../internal/lib/http/external-request.js';
import { listening } from '../support/discovery.js';
import { proxyServer } from '../support/http-proxy.js';
import { makePki } from '../support/tls.js';

const pki = await makePki('-server -additional-dnsname=far.test');
const identity = pki.identity('dc1-server-consul-0');
const echo = ({ headers }, response) => response.end(JSON.stringify(headers));
const secure = await listening(t, createSecureServer({ ...identity, ca: pki.ca, requestCert: true }, echo));
const plain = await listening(t, createServer(echo));
const URLS = [`https://far.test:${secure}/a?b`, `http://far.test:${plain}/a?b`];
const tls = { ...identity, ca: pki.ca };

function through(proxy, url, more = {}) {
  Object.assign(process.env, { HTTPS_PROXY: proxy, HTTP_PROXY: proxy });
  return requestExternal(new URL(url), { method: 'GET', tls, silenceMs: 600_000, ...more });
}

t.test("HTTPS is tunnelled, HTTP is forwarded, and the target does not get the proxy's password", async (t) => {
  const proxy = await proxyServer(t);
  for (const url of URLS)
    t.has(JSON.parse((await through(proxy.url, url)).body), {
      host: new URL(url).host,
      'proxy-authorization': undefined,
    });
  t.strictSame(proxy.seen, [`CONNECT far.test:${secure}`, `GET ${URLS[1]}`]);
});

t.test('the target is verified through the tunnel', async (t) => {
  const { url } = await proxyServer(t);
  await t.rejects(through(url, URLS[0], { tls: identity }), /certificate/);
  await t.rejects(through(url, `https://other.test:${secure}`), /altnames/);
  await t.resolves(through(url, `https://other.test:${secure}`, { tls: { ...tls, servername: 'far.test' } }));
});

t.test('a refusal names the proxy, without its password', async (t) => {
  const { address } = await proxyServer(t);
  for (const url of URLS)
    await t.rejects(through(`me:wrong@${address}`, url), {
      message: new RegExp(`^(?!.*wrong).*407.*through the proxy http://${address}`),
    });
});

t.test('the limit on the size of an answer holds through a proxy', async (t) => {
  const proxy = await proxyServer(t);
  for (const url of URLS) await t.rejects(through(proxy.url, url, { maxAnswerBytes: 5 }), /exceeded max size/);
});

t.test('a proxy that never answers is given up at the signal, or after the silence', async (t) => {
  const silent = createTcpServer((socket) => socket.resume());
  const address = `127.0.0.1:${await listening(t, silent)}`;
  for (const url of URLS) {
    const stopping = new AbortController();
    const outcome = t.rejects(through(address, url, { signal: stopping.signal }), /aborted/);
    const [socket] = await once(silent, 'connection');
    stopping.abort();
    await Promise.all([outcome, once(socket, 'close')]);
  }
  await Promise.all(URLS.map((url) => t.rejects(through(address, url, { silenceMs: 1 }), /Timeout/)));
});
