import type { IncomingMessage } from 'node:http';
import { PraetorError } from '../lib/errors.js';
import type { HandlerRoute } from './route.js';

const DEFAULT_LIMIT = { bytes: 512 * 1024 };

/** Past the limit it rejects at once, and lets the rest run off, so that the client gets to read the answer. */
export function readBody(
  request: IncomingMessage,
  limit: HandlerRoute['bodyLimit'] = DEFAULT_LIMIT,
): Promise<Uint8Array> {
  return new Promise((resolve, reject) => {
    const tooLarge = (): void => {
      const advice = limit.setting ? `: the limit is set by ${limit.setting}` : '';
      reject(new PraetorError('too_large', `Request body too large, max size: ${limit.bytes} bytes${advice}`));
    };
    if (Number(request.headers['content-length']) > limit.bytes) return tooLarge();
    const chunks: Buffer[] = [];
    let size = 0;
    request.on('data', (chunk: Buffer) => {
      if (size > limit.bytes) return;
      size += chunk.length;
      if (size > limit.bytes) tooLarge();
      else chunks.push(chunk);
    });
    const cutShort = (cause?: unknown): void =>
      reject(new PraetorError('canceled', 'the request was cut short', { cause }));
    request.on('error', cutShort).on('end', () => {
      // Over HTTP/2 an aborted request ends as if it were whole.
      if (request.aborted) cutShort();
      else resolve(chunks.length === 1 && chunks[0] ? chunks[0] : Buffer.concat(chunks));
    });
  });
}
