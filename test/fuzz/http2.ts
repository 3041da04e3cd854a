// The bytes of a gRPC call, for clients that no library would play.
import { withLength } from '../../internal/lib/net/frames.js';

export const SERVICE = '/hashicorp.consul.resource.ResourceService';
const [DATA, HEADERS, SETTINGS] = [0, 1, 4];
const [END_STREAM, END_HEADERS] = [1, 4];

export const enveloped = (message) => Buffer.concat([Buffer.of(0), withLength(message)]);

export function frame(type, flags, stream, payload) {
  const length = withLength(payload, 3).subarray(0, 3);
  return Buffer.concat([length, Buffer.of(type, flags, 0, 0, 0, stream), payload]);
}

/** All that a new connection sends to make one call. */
export function openingOf(method, message) {
  const headers = {
    ':method': 'POST',
    ':scheme': 'http',
    ':authority': 'localhost',
    ':path': `${SERVICE}/${method}`,
    'content-type': 'application/grpc',
    te: 'trailers',
  };
  const literals = Object.entries(headers).flatMap((pair) => [
    Buffer.of(0),
    ...pair.map((text) => withLength(Buffer.from(text), 1)),
  ]);
  return Buffer.concat([
    Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'),
    frame(SETTINGS, 0, 0, Buffer.alloc(0)),
    frame(HEADERS, END_HEADERS, 1, Buffer.concat(literals)),
    frame(DATA, END_STREAM, 1, enveloped(message)),
  ]);
}
