import { type ClientHttp2Stream, constants, type IncomingHttpHeaders } from 'node:http2';
import { messageOf } from '../errors.js';
import { CallError, decodeDetails, framed, MessageReader, Status } from './wire.js';

/** The call has failed on this side, with no status from the server. The server may or may not have got it. */
export class Unanswered extends CallError {}

export interface CallListener {
  /** If it throws, the call fails. */
  message(bytes: Buffer): void;
  /** Called once, with no error if the status is OK. */
  end(error: CallError | undefined): void;
}

/** One call. It keeps what is written to it until its channel has given it a stream. */
export class ClientCall {
  hasEnded = false;
  #stream: ClientHttp2Stream | undefined;
  #unsent: Buffer[] = [];
  #isWritten = false;

  constructor(private readonly listener: CallListener) {}

  write(message: Uint8Array, isLast = false): void {
    if (this.hasEnded) return;
    this.#isWritten = isLast;
    if (!this.#stream) this.#unsent.push(framed(message));
    else if (isLast) this.#stream.end(framed(message));
    else if (this.#stream.writable) this.#stream.write(framed(message));
  }

  /** Messages that have arrived together with the last one are still delivered. */
  pause(): void {
    this.#stream?.pause();
  }

  resume(): void {
    this.#stream?.resume();
  }

  cancel(): void {
    if (!this.hasEnded) this.end(new Unanswered(Status.CANCELLED, 'the call was cancelled'));
  }

  /** Gives the call up, unless it has ended. */
  end(error: CallError): void {
    if (this.hasEnded) return;
    this.#stream?.resume().close(constants.NGHTTP2_CANCEL);
    this.#finish(error);
  }

  attach(stream: ClientHttp2Stream): void {
    this.#stream = stream;
    let last: IncomingHttpHeaders | undefined;
    const reader = new MessageReader(Number.POSITIVE_INFINITY, (bytes, isCompressed) => {
      if (isCompressed) throw new Error('it is compressed');
      if (!this.hasEnded) this.listener.message(bytes);
    });
    stream.on('error', () => {});
    stream.on('response', (headers) => {
      // A call that fails before its first message has its status here, and no trailers.
      if (headers['grpc-status'] !== undefined) last = headers;
      else if (headers[':status'] !== 200)
        this.end(new CallError(Status.UNAVAILABLE, `the answer is not gRPC: it has the status ${headers[':status']}`));
    });
    stream.on('trailers', (trailers) => {
      last = trailers;
    });
    stream.on('data', (chunk: Buffer) => {
      try {
        if (!this.hasEnded) reader.push(chunk);
      } catch (error) {
        this.end(new CallError(Status.INTERNAL, `the answer cannot be read: ${messageOf(error)}`));
      }
    });
    stream.on('end', () => {
      if (this.hasEnded) return;
      if (!last) return this.end(dropped());
      // The stream is not reset: a server takes many resets for an attack, and closes the connection.
      if (stream.writable) stream.end();
      this.#finish(errorIn(last));
    });
    stream.on('close', () => this.hasEnded || this.end(dropped()));
    const final = this.#isWritten ? this.#unsent.pop() : undefined;
    for (const frame of this.#unsent.splice(0)) stream.write(frame);
    if (final) stream.end(final);
  }

  #finish(error: CallError | undefined): void {
    this.hasEnded = true;
    this.listener.end(error);
  }
}

function errorIn({ 'grpc-status': status, 'grpc-message': details = '' }: IncomingHttpHeaders): CallError | undefined {
  if (status === '0') return undefined;
  return new CallError(Number(status) || Status.UNKNOWN, decodeDetails(String(details)));
}

function dropped(): Unanswered {
  return new Unanswered(Status.UNAVAILABLE, 'the connection was lost');
}
