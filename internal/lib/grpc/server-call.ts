import { once } from 'node:events';
import type { IncomingHttpHeaders, OutgoingHttpHeaders, ServerHttp2Stream } from 'node:http2';
import { gunzipSync, inflateSync } from 'node:zlib';
import { messageOf, quote, systemCodeOf } from '../errors.js';
import { CallError, CONTENT_TYPE, encodeDetails, framed, MessageReader, Status, tooLarge } from './wire.js';

const HEADERS = { ':status': 200, 'content-type': CONTENT_TYPE };
const WITH_TRAILERS = { waitForTrailers: true, sendDate: false };
const SUCCESS = { 'grpc-status': '0', 'grpc-message': 'OK' };
const ACCEPTED_ENCODINGS = { 'grpc-accept-encoding': 'identity,deflate,gzip' };
const TIMEOUT_UNIT_MS: Readonly<Record<string, number>> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };
/** A timer with a longer delay would fire at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** The server's side of one call. Once it has ended, or has been cancelled, all that is written to it is dropped. */
export class ServerCall {
  /** The client has gone, or the call has failed for a reason of the transport, such as its deadline. */
  isCancelled = false;
  #hasEnded = false;
  #trailers: OutgoingHttpHeaders = SUCCESS;
  #cancellation: AbortController | undefined;
  #deadline: NodeJS.Timeout | undefined;

  constructor(
    private readonly stream: ServerHttp2Stream,
    private readonly headers: IncomingHttpHeaders,
    /** The client's IP address. It is empty on a Unix socket. */
    readonly peer: string,
    private readonly maxBytes: number,
  ) {
    stream.on('close', () => this.#cancel());
    const timeout = this.header('grpc-timeout');
    if (timeout !== undefined) this.#expireAfter(timeout);
  }

  /** Aborts when `isCancelled` becomes true. */
  get signal(): AbortSignal {
    this.#cancellation ??= new AbortController();
    if (this.isCancelled) this.#cancellation.abort();
    return this.#cancellation.signal;
  }

  /** A value of its metadata. */
  header(name: string): string | undefined {
    return this.headers[name]?.toString();
  }

  /** Delivers the requests, and then says that the client has sent its last. If `take` throws, the call fails. */
  read(take: (request: Buffer) => void, finish: () => void): void {
    const reader = new MessageReader(this.maxBytes, (bytes, isCompressed) => {
      // A request may be kept, and a slice would keep all that was read from the socket with it.
      if (!this.#hasEnded) take(isCompressed ? this.#decompress(bytes) : Buffer.from(bytes));
    });
    this.stream.on('data', (chunk: Buffer) => {
      try {
        if (!this.#hasEnded) reader.push(chunk);
      } catch (error) {
        this.abort(error instanceof CallError ? error : new CallError(Status.INTERNAL, messageOf(error)));
      }
    });
    this.stream.on('end', () => {
      // A stream that the client has reset ends too.
      if (this.stream.closed || this.stream.destroyed) this.#cancel();
      else if (reader.isInsideMessage) this.abort(new CallError(Status.INTERNAL, 'the last message is cut short'));
      else if (!this.#hasEnded) finish();
    });
  }

  /** Returns false if the caller should wait for `drained` before it writes more. */
  write(response: Uint8Array): boolean {
    return this.#begin() && this.stream.write(framed(response));
  }

  /** Rejects if the call is cancelled. */
  async drained(): Promise<void> {
    await once(this.stream, 'drain', { signal: this.signal });
  }

  end(response?: Uint8Array): void {
    if (!this.#begin()) return;
    this.#finish();
    if (response) this.stream.end(framed(response));
    else this.stream.end();
  }

  fail(code: number, details: string, metadata?: OutgoingHttpHeaders): void {
    if (!this.#isOpen()) return;
    this.#finish();
    this.#trailers = { ...metadata, 'grpc-status': String(code), 'grpc-message': encodeDetails(details) };
    if (this.stream.headersSent) this.stream.end();
    else this.stream.respond({ ...HEADERS, ...ACCEPTED_ENCODINGS, ...this.#trailers }, { endStream: true });
  }

  /** Fails the call, and tells its handler to stop. */
  abort({ code, details }: CallError): void {
    if (this.#hasEnded) return;
    this.fail(code, details);
    this.#tellHandler();
  }

  #isOpen(): boolean {
    if (this.stream.closed || this.stream.destroyed) this.#cancel();
    return !this.#hasEnded;
  }

  #begin(): boolean {
    const { stream } = this;
    if (!this.#isOpen()) return false;
    if (stream.headersSent) return true;
    stream.on('wantTrailers', () => stream.sendTrailers(this.#trailers));
    stream.respond(HEADERS, WITH_TRAILERS);
    return true;
  }

  #finish(): void {
    this.#hasEnded = true;
    clearTimeout(this.#deadline);
  }

  #cancel(): void {
    if (this.#hasEnded) return;
    this.#finish();
    this.#tellHandler();
  }

  #tellHandler(): void {
    this.isCancelled = true;
    this.#cancellation?.abort();
  }

  #expireAfter(timeout: string): void {
    const ms =
      /^\d{1,8}[HMSmun]$/.test(timeout) && Number.parseInt(timeout, 10) * (TIMEOUT_UNIT_MS[timeout.slice(-1)] ?? 0);
    if (ms === false) return this.abort(new CallError(Status.INTERNAL, `${quote(timeout)} is not a grpc-timeout`));
    const expire = (): void => this.abort(new CallError(Status.DEADLINE_EXCEEDED, 'the deadline has passed'));
    if (ms <= LONGEST_TIMER_MS) this.#deadline = setTimeout(expire, Math.ceil(ms));
  }

  #decompress(bytes: Buffer): Buffer {
    const encoding = this.header('grpc-encoding') ?? 'identity';
    if (encoding === 'identity') throw new Error('a message is compressed, but the call names no grpc-encoding');
    if (encoding !== 'gzip' && encoding !== 'deflate')
      throw new CallError(Status.UNIMPLEMENTED, `the compression ${quote(encoding)} is not supported`);
    try {
      const options = Number.isFinite(this.maxBytes) ? { maxOutputLength: this.maxBytes } : {};
      return (encoding === 'gzip' ? gunzipSync : inflateSync)(bytes, options);
    } catch (error) {
      throw systemCodeOf(error) === 'ERR_BUFFER_TOO_LARGE' ? tooLarge(this.maxBytes) : error;
    }
  }
}
