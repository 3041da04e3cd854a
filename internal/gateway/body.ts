import { PraetorError } from '../lib/errors.js';
import type { Backlog } from '../limits/backlog.js';
import type { HttpRequest } from './messages.js';
import type { HandlerRoute } from './route.js';

const DEFAULT_LIMIT = { bytes: 512 * 1024 };
const JOINED_BYTES = 8 * 2 ** 20;

/** Past the limit it rejects at once and discards the rest of the body, so that the client can still read the error. */
export function readBody(
  request: HttpRequest,
  backlog: Backlog,
  limit: HandlerRoute['bodyLimit'] = DEFAULT_LIMIT,
): Promise<Uint8Array> {
  if ('body' in request)
    return request.body.length > limit.bytes ? Promise.reject(tooLarge(limit)) : Promise.resolve(request.body);
  return new Promise((resolve, reject) => {
    const declared = Number(request.headers['content-length']);
    if (declared > limit.bytes) return reject(tooLarge(limit));
    // A snapshot is read straight into one buffer, since joining its chunks would hold it twice.
    let whole: Buffer | undefined;
    let chunks: Buffer[] | undefined = [];
    let size = 0;
    let isCounted = false;
    const giveUp = (reason: Error): void => {
      chunks = whole = undefined;
      if (isCounted) backlog.receive(giveUp, 0);
      reject(reason);
    };
    request.on('data', (chunk: Buffer) => {
      if (!chunks) return;
      size += chunk.length;
      if (size > limit.bytes) return giveUp(tooLarge(limit));
      if (declared > JOINED_BYTES) whole ??= Buffer.allocUnsafeSlow(declared);
      if (whole) chunk.copy(whole, size - chunk.length);
      else chunks.push(chunk);
      isCounted ||= size !== declared;
      if (isCounted) backlog.receive(giveUp, size);
    });
    const cutShort = (cause?: unknown): void =>
      giveUp(new PraetorError('canceled', 'the request was cut short', { cause }));
    request.on('error', cutShort).on('end', () => {
      // Over HTTP/2 an aborted request ends as if it were complete.
      if (request.aborted || !chunks) return cutShort();
      if (isCounted) backlog.receive(giveUp, 0);
      resolve(whole?.subarray(0, size) ?? (chunks.length === 1 && chunks[0] ? chunks[0] : Buffer.concat(chunks)));
      // The listeners live as long as the request does, and must not keep a second copy alive.
      chunks = whole = undefined;
    });
  });
}

function tooLarge({ bytes, setting }: NonNullable<HandlerRoute['bodyLimit']>): PraetorError {
  const advice = setting ? `: the limit is set by ${setting}` : '';
  return new PraetorError('too_large', `Request body too large, max size: ${bytes} bytes${advice}`);
}
