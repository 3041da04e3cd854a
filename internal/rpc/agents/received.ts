import { once } from 'node:events';
import { type ClientHttp2Stream, constants, type IncomingHttpHeaders } from 'node:http2';
import { buffer } from 'node:stream/consumers';

/** A server's answer, as it came. */
export interface Received {
  readonly status: number;
  /** Alternating names and values. */
  readonly headers: readonly string[];
  readonly body: Uint8Array;
  /** In place of the body, for an answer that did not give its length. */
  readonly stream?: AsyncIterable<Uint8Array> | undefined;
}

/** Reads the answer on a stream of its own. Its head comes with `event`. The signal cancels it, also after that. */
export async function receive(
  stream: ClientHttp2Stream,
  event: 'response' | 'push',
  signal: AbortSignal | undefined,
  isHead = false,
): Promise<Received> {
  const cancel = (): void => {
    stream.close(constants.NGHTTP2_CANCEL);
    // A closed stream stays for as long as it has data that nobody has read.
    stream.destroy();
  };
  signal?.addEventListener('abort', cancel);
  stream.on('error', () => {}).once('close', () => signal?.removeEventListener('abort', cancel));
  const closed = once(stream, 'close').then(() => Promise.reject(new Error('the connection was lost')));
  const [{ ':status': code, ...received }] = (await Promise.race([once(stream, event), closed])) as [
    IncomingHttpHeaders,
  ];
  const status = Number(code);
  const isWhole = received['content-length'] !== undefined || status === 204;
  const body = isWhole ? await buffer(stream) : Buffer.alloc(0);
  if (!isHead && body.length !== Number(received['content-length'] ?? 0)) throw new Error('its answer was cut short');
  const headers = Object.entries(received).flatMap(([name, value]) => [name, String(value)]);
  return { status, headers, body, stream: isWhole ? undefined : completeStream(stream) };
}

/**
 * A stream that is reset ends like any other, so this checks that it is complete. Otherwise half a snapshot would look
 * whole.
 */
async function* completeStream(stream: ClientHttp2Stream): AsyncGenerator<Uint8Array> {
  yield* stream;
  if (stream.rstCode) throw new Error('the answer was cut short');
}
