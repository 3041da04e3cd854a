import { type ClientHttp2Session, type ClientHttp2Stream, constants } from 'node:http2';
import { type Received, receive } from '../received.js';
import {
  type AnswerHead,
  type CancelHead,
  FAILED,
  FrameWriter,
  frameReader,
  MOST_PACKED_BYTES,
  REFUSED,
  type RequestHead,
} from './frames.js';

/** A server that is stopping can push nothing, and sends even a large answer in a frame. */
const MOST_ANSWER_BYTES = 2 ** 30;

/** The server has given up a request before it had any effect. */
export class RequestRefused extends Error {}

interface Waiter {
  resolve(answer: Received | Promise<Received>): void;
  reject(error: unknown): void;
  readonly signal?: AbortSignal;
}

/** An agent's end of the stream of packed requests. */
export class PackedClient {
  readonly #waiting = new Map<number, Waiter>();
  readonly #writer: FrameWriter<RequestHead | CancelHead>;
  #isAccepted = false;
  #isEnding = false;
  #lastId = 0;

  constructor(
    session: ClientHttp2Session,
    private readonly stream: ClientHttp2Stream,
  ) {
    this.#writer = new FrameWriter(stream);
    const read = frameReader(MOST_ANSWER_BYTES, (head, body) => this.#takeFrame(head as AnswerHead, body));
    stream.on('error', () => {});
    stream.once('response', ({ ':status': status }) => {
      if (status !== 200) return void stream.resume().end();
      this.#isAccepted = true;
      stream.on('data', (chunk: Buffer) => {
        try {
          read(chunk);
        } catch (error) {
          session.destroy(error as Error);
        }
      });
    });
    stream.once('close', () => {
      for (const { reject } of this.#waiting.values()) reject(new Error('the connection was lost'));
      this.#waiting.clear();
    });
    session.on('stream', (pushed, { ':path': path = '' }) => {
      const waiter = this.#claim(Number(path.slice(1)));
      if (waiter) waiter.resolve(receive(pushed, 'push', waiter.signal));
      else pushed.on('error', () => {}).close(constants.NGHTTP2_CANCEL);
    });
  }

  /** Whether the server has accepted the stream, and such a request is small enough for it. */
  takes(path: string, headers: Readonly<Record<string, string>>, body: Uint8Array | undefined): boolean {
    let length = path.length;
    for (const name in headers) length += name.length + (headers[name]?.length ?? 0) + 1;
    // JSON spells a character in six bytes at most.
    const isSmall = 6 * length < MOST_PACKED_BYTES && (body?.length ?? 0) <= MOST_PACKED_BYTES;
    return isSmall && this.#isAccepted && !this.#isEnding && this.stream.writable && !this.stream.closed;
  }

  send(
    method: string,
    path: string,
    headers: RequestHead[3],
    body: Uint8Array | undefined,
    signal?: AbortSignal,
  ): Promise<Received> {
    const id = ++this.#lastId;
    this.#writer.write([id, method, path, headers], body ?? '');
    return new Promise((resolve, reject) => {
      this.#waiting.set(id, { resolve, reject });
      if (!signal) return;
      const giveUp = (): void => {
        this.#writer.write([id], '');
        this.#claim(id)?.reject(signal.reason);
      };
      const settling =
        <T>(settle: (outcome: T) => void) =>
        (outcome: T): void => {
          signal.removeEventListener('abort', giveUp);
          settle(outcome);
        };
      signal.addEventListener('abort', giveUp);
      this.#waiting.set(id, { resolve: settling(resolve), reject: settling(reject), signal });
    });
  }

  /** Takes no more requests. The stream stays open until the last is answered, so that each can still be cancelled. */
  end(): void {
    this.#isEnding = true;
    if (this.#waiting.size === 0) this.#writer.end();
  }

  #takeFrame([id, status, headers]: AnswerHead, body: Buffer): void {
    const waiter = this.#claim(id);
    if (status === FAILED) waiter?.reject(new Error('it failed to answer'));
    else if (status === REFUSED) waiter?.reject(new RequestRefused('it has no leader'));
    else waiter?.resolve({ status, headers, body });
  }

  #claim(id: number): Waiter | undefined {
    const waiter = this.#waiting.get(id);
    if (this.#waiting.delete(id) && this.#isEnding) this.end();
    return waiter;
  }
}
