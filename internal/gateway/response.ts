import { Readable, type Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';
import { constants, createGzip, gzip } from 'node:zlib';
import { stringifyJson } from '../lib/json/exact.js';
import type { Account } from '../lib/telemetry/account.js';
import { FastResponse } from './fast-path/response.js';
import { LongList, listText } from './list-text.js';
import type { HttpRequest, HttpResponse } from './messages.js';
import type { Reply } from './reply.js';

const GZIP_FROM_BYTES = 1400;
/** Node.js sends a string in one piece with the headers. A larger body is better encoded once than on each send. */
const STRING_UP_TO_BYTES = 4096;
/** Up to this size, the head and the body are copied into one buffer that many responses share. */
const SHARED_UP_TO_BYTES = 64 * 1024;

const INDENT = '    ';

const compress = promisify(gzip);

/** A reply in its final form. A cached one is sent many times, and compressed at most once. */
export interface Encoded {
  readonly status: number;
  /** Alternating names and values, as `writeHead` takes them. */
  readonly headers: readonly string[];
  readonly body: Uint8Array | string | LongList;
  readonly bytes: number;
  readonly stream: Reply['stream'];
  /** Shared with the copies that `withHeaders` makes. */
  readonly compressed: { gzip?: Promise<Buffer> };
}

export function encode(
  { status = 200, json, list, body = '', stream, headers: own }: Reply,
  pretty: boolean,
  more: readonly string[] = [],
  account?: Account,
): Encoded {
  const headers = [...more];
  if (json !== undefined || list) headers.push('Content-Type', 'application/json');
  if (own) for (const [name, value] of Object.entries(own)) headers.push(name, value);
  const content = list
    ? listText(list, pretty ? INDENT : '', account)
    : json === undefined
      ? body
      : jsonText(json, pretty);
  const bytes = content instanceof LongList ? content.bytes : Buffer.byteLength(content);
  if (bytes >= GZIP_FROM_BYTES) headers.push('Vary', 'Accept-Encoding');
  const large = typeof content === 'string' && bytes > STRING_UP_TO_BYTES;
  return { status, headers, body: large ? Buffer.from(content) : content, bytes, stream, compressed: {} };
}

export function withHeaders(encoded: Encoded, more: readonly string[]): Encoded {
  return { ...encoded, headers: [...encoded.headers, ...more] };
}

/** The text of a reply that `textReply` made, here or on a server. */
export function errorTextOf({ body, bytes, headers }: Encoded): string | undefined {
  const isText = headers.includes('text/plain; charset=utf-8') && bytes <= STRING_UP_TO_BYTES;
  return isText && !(body instanceof LongList) ? Buffer.from(body).toString() : undefined;
}

function jsonText(json: NonNullable<Reply['json']> | null, pretty: boolean): string {
  return pretty ? `${stringifyJson(json, INDENT)}\n` : stringifyJson(json);
}

/** `headers` must belong to this response alone, because they are modified. */
export function send(response: HttpResponse, encoded: Encoded, headers: string[]): Promise<void> | undefined {
  const { status, body, bytes } = encoded;
  if (body instanceof LongList) return sendLong(response, encoded, body, headers);
  headers.push(...encoded.headers);
  if (encoded.stream)
    return pipeline(encoded.stream, openBody(response.writeHead(status, headers))).catch(() => void response.destroy());
  if (bytes < GZIP_FROM_BYTES || !acceptsGzip(response.req)) {
    if (status !== 204) headers.push('Content-Length', String(bytes));
    if (response instanceof FastResponse && isSmall(encoded)) response.sendShared(encoded, headers);
    else response.writeHead(status, headers).end(body);
    return undefined;
  }
  encoded.compressed.gzip ??= compress(body);
  return encoded.compressed.gzip.then((gzipped) => {
    headers.push('Content-Encoding', 'gzip', 'Content-Length', String(gzipped.length));
    response.writeHead(status, headers).end(gzipped);
  });
}

function isSmall(encoded: Encoded): encoded is Encoded & { readonly body: Uint8Array | string } {
  return encoded.bytes <= SHARED_UP_TO_BYTES && !(encoded.body instanceof LongList);
}

function openBody(response: HttpResponse): Writable {
  if ('openBody' in response) return response.openBody();
  response.flushHeaders();
  return response;
}

async function sendLong(response: HttpResponse, encoded: Encoded, list: LongList, headers: string[]): Promise<void> {
  const whole = await list.whole();
  if (whole) return await send(response, { ...encoded, body: whole, bytes: whole.length }, headers);
  if (!acceptsGzip(response.req)) return await send(response, { ...encoded, body: '', stream: list.pieces() }, headers);
  const stream = Readable.from(list.pieces(), { objectMode: false }).compose(
    createGzip({ level: constants.Z_BEST_SPEED }),
  );
  await send(response, { ...encoded, body: '', stream }, [...headers, 'Content-Encoding', 'gzip']);
}

function acceptsGzip({ headers }: HttpRequest): boolean {
  return /(?:^|,)\s*gzip\s*(?:$|,|;(?!\s*q=0(?:\.0*)?\s*(?:$|,)))/i.test(headers['accept-encoding'] ?? '');
}
