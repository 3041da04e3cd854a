// A stream of HTTP/2 costs far more than a small request does. So requests share one stream, as frames, and all
// the frames of one turn of the event loop go in one write. A server of release 0.1.0 answers 404 to that stream.
//
// A frame is two 32-bit lengths, a head in JSON, and a body. An answer has its request's number, and may come in any
// order. One that is large, or is a stream, is pushed as a stream of its own instead, and so has flow control.
import type { Writable } from 'node:stream';

export const PACKED_PATH = '/praetor/packed/1';
/** The most for a request's head, and for a body. */
export const MOST_PACKED_BYTES = 256 * 1024;

export type RequestHead = [id: number, method: string, path: string, headers: Readonly<Record<string, string>>];
/** The agent no longer wants this request's answer. The server treats that as it does a client that has disconnected. */
export type CancelHead = [id: number];
/** The headers are alternating names and values. */
export type AnswerHead = [id: number, status: number, headers: readonly string[]];

/** In place of a status: the server has failed to answer, and may have acted on the request. */
export const FAILED = 0;
/** In place of a status: the server has given up a parked query, which should go to another server. */
export const REFUSED = 1;

const LENGTHS_BYTES = 8;

export class FrameWriter<Head extends RequestHead | CancelHead | AnswerHead> {
  #frames: { readonly head: string; readonly body: Uint8Array | string }[] = [];
  #bytes = 0;

  constructor(private readonly stream: Writable) {}

  write(fields: Head, body: Uint8Array | string): void {
    const head = JSON.stringify(fields);
    this.#bytes += LENGTHS_BYTES + Buffer.byteLength(head) + Buffer.byteLength(body);
    if (this.#frames.push({ head, body }) === 1) setImmediate(this.#flush);
  }

  end(): void {
    this.#flush();
    this.stream.end();
  }

  readonly #flush = (): void => {
    const [frames, bytes] = [this.#frames, Buffer.allocUnsafe(this.#bytes)];
    [this.#frames, this.#bytes] = [[], 0];
    let offset = 0;
    for (const { head, body } of frames) {
      const bodyStart = offset + LENGTHS_BYTES + bytes.write(head, offset + LENGTHS_BYTES);
      const bodyBytes = typeof body === 'string' ? bytes.write(body, bodyStart) : body.length;
      if (typeof body !== 'string') bytes.set(body, bodyStart);
      bytes.writeUInt32BE(bodyStart - offset - LENGTHS_BYTES, offset);
      bytes.writeUInt32BE(bodyBytes, offset + 4);
      offset = bodyStart + bodyBytes;
    }
    if (offset > 0 && this.stream.writable) this.stream.write(bytes);
  };
}

/** Returns the function that takes the stream's chunks. That throws at a frame that is too long, or is not JSON. */
export function frameReader(mostBytes: number, take: (head: unknown, body: Buffer) => void): (chunk: Buffer) => void {
  let chunks: Buffer[] = [];
  let [held, needed] = [0, LENGTHS_BYTES];
  return (chunk) => {
    chunks.push(chunk);
    held += chunk.length;
    if (held < needed) return;
    const bytes = chunks.length === 1 ? chunk : Buffer.concat(chunks);
    let offset = 0;
    for (needed = LENGTHS_BYTES; bytes.length - offset >= LENGTHS_BYTES; needed = LENGTHS_BYTES) {
      const bodyStart = offset + LENGTHS_BYTES + bytes.readUInt32BE(offset);
      const end = bodyStart + bytes.readUInt32BE(offset + 4);
      needed = end - offset;
      if (needed > mostBytes) throw new Error('a frame is too long');
      if (end > bytes.length) break;
      // The body is copied, since it may be kept, and a slice would keep the whole chunk in memory.
      take(
        JSON.parse(bytes.toString('utf8', offset + LENGTHS_BYTES, bodyStart)),
        Buffer.from(bytes.subarray(bodyStart, end)),
      );
      offset = end;
    }
    held = bytes.length - offset;
    chunks = held > 0 ? [bytes.subarray(offset)] : [];
  };
}
