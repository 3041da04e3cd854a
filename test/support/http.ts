import { once } from 'node:events';
import { request } from 'node:http';
import { request as overTls } from 'node:https';
import { buffer } from 'node:stream/consumers';

/** A client that sends paths byte for byte, which fetch does not. */
export function httpClient(url, options = {}) {
  async function send(method, path, body, headers = {}) {
    const payload =
      body === undefined || typeof body === 'string' || Buffer.isBuffer(body) ? body : JSON.stringify(body);
    const sent = (url.startsWith('https') ? overTls : request)(url, {
      method,
      path,
      // As real clients do. The connection is closed after the answer all the same.
      headers: { Connection: 'keep-alive', ...headers },
      agent: false,
      ...options,
    });
    const [response] = await once(sent.end(payload), 'response');
    sent.on('error', () => {});
    const bytes = await buffer(response);
    return {
      status: response.statusCode,
      headers: response.headers,
      index: Number(response.headers['x-consul-index']),
      bytes,
      text: bytes.toString(),
      get json() {
        return JSON.parse(bytes.toString());
      },
    };
  }
  return {
    send,
    get: (path, headers?) => send('GET', path, undefined, headers),
    put: (path, body?, headers?) => send('PUT', path, body, headers),
    del: (path, headers?) => send('DELETE', path, undefined, headers),
  };
}

export const kvOp = (Verb, Key, more = {}) => ({ KV: { Verb, Key, ...more } });
export const setOp = (key, value) => kvOp('set', key, { Value: Buffer.from(value).toString('base64') });
