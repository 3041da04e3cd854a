// gRPC's framing and status, as https://github.com/grpc/grpc/blob/master/doc/PROTOCOL-HTTP2.md defines them.
//
// The client and the server in this folder speak it directly over `node:http2`, because grpc-js doubles the processor
// time of a call.
import type { Http2Session } from 'node:http2';

export const CONTENT_TYPE = 'application/grpc';

/** The status codes that the transport, or a caller of etcd, has a use for. */
export const Status = {
  OK: 0,
  CANCELLED: 1,
  UNKNOWN: 2,
  INVALID_ARGUMENT: 3,
  DEADLINE_EXCEEDED: 4,
  PERMISSION_DENIED: 7,
  RESOURCE_EXHAUSTED: 8,
  UNIMPLEMENTED: 12,
  INTERNAL: 13,
  UNAVAILABLE: 14,
  UNAUTHENTICATED: 16,
} as const;

/** A call has failed. By its numeric `code`, callers tell that from a fault in the data. */
export class CallError extends Error {
  constructor(
    readonly code: number,
    readonly details: string,
  ) {
    super(details);
  }
}

/** A flag that says whether the message is compressed, and its length. */
const PREFIX_BYTES = 5;

export function framed(message: Uint8Array): Buffer {
  const frame = Buffer.allocUnsafe(PREFIX_BYTES + message.length);
  frame[0] = 0;
  frame.writeUInt32BE(message.length, 1);
  frame.set(message, PREFIX_BYTES);
  return frame;
}

/** Cuts the chunks of a stream into messages. */
export class MessageReader {
  #chunks: Buffer[] = [];
  #held = 0;
  #needed = PREFIX_BYTES;

  constructor(
    private readonly maxBytes: number,
    private readonly take: (message: Buffer, isCompressed: boolean) => void,
  ) {}

  get isInsideMessage(): boolean {
    return this.#held > 0;
  }

  /** Throws a `CallError` as soon as a prefix announces too long a message. */
  push(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#held += chunk.length;
    if (this.#held < this.#needed) return;
    const bytes = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks);
    let offset = 0;
    for (this.#needed = PREFIX_BYTES; bytes.length - offset >= PREFIX_BYTES; this.#needed = PREFIX_BYTES) {
      const length = bytes.readUInt32BE(offset + 1);
      if (length > this.maxBytes) throw tooLarge(this.maxBytes);
      this.#needed = PREFIX_BYTES + length;
      if (offset + this.#needed > bytes.length) break;
      this.take(bytes.subarray(offset + PREFIX_BYTES, offset + this.#needed), bytes[offset] !== 0);
      offset += this.#needed;
    }
    this.#held = bytes.length - offset;
    this.#chunks = this.#held > 0 ? [bytes.subarray(offset)] : [];
  }
}

export function tooLarge(maxBytes: number): CallError {
  return new CallError(Status.RESOURCE_EXHAUSTED, `the message is larger than the limit of ${maxBytes} bytes`);
}

/** The value of `grpc-message`. */
export function encodeDetails(text: string): string {
  return encodeURI(text.toWellFormed());
}

export function decodeDetails(value: string): string {
  try {
    return decodeURIComponent(value);
  } catch {
    // The protocol asks that a text with a faulty escape be kept as it is.
    return value;
  }
}

/** Every `intervalMs` it pings, if `isWanted`, and destroys a session that has not answered the previous ping. */
export function keepAlive(session: Http2Session, intervalMs: number, isWanted = (): boolean => true): void {
  let isAwaited = false;
  const check = (): void => {
    if (session.destroyed) return;
    if (isAwaited) return session.destroy();
    if (!isWanted() || session.closed) return;
    isAwaited = true;
    session.ping(() => {
      isAwaited = false;
    });
  };
  // After a pause of this process, timers run before the answer is read. An immediate runs after that.
  const timer = setInterval(() => setImmediate(check), intervalMs).unref();
  session.once('close', () => clearInterval(timer));
}
