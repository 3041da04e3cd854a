import type { ClientHttp2Session } from 'node:http2';
import type { DescMessage, DescMethod, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { ConditionVariable } from '../async/condition-variable.js';
import { messageOf } from '../errors.js';
import { fromBinary } from '../protobuf/decode.js';
import { encodeMessage } from '../protobuf/messages.js';
import { sleep, systemClock } from '../time/clock.js';
import { type Method, pathOf } from './calls.js';
import { type CallListener, ClientCall, Unanswered } from './client-call.js';
import { type ChannelTls, NotConnected, openSession } from './connection.js';
import { CallError, CONTENT_TYPE, keepAlive, Status } from './wire.js';

export type Metadata = Readonly<Record<string, string>>;

/** etcd disconnects a client that pings more often than every five seconds, or while it has no call. */
export const PING_MS = 6000;
const AFTER_GOAWAY_MS = 60_000;
const [FIRST_RETRY_MS, LONGEST_RETRY_MS] = [50, 250];
/** Attempts to connect stop when there has been no call for this long. */
const UNUSED_MS = 10_000;
/** A connection has 2^30 stream IDs. */
const CALLS_PER_SESSION = 2 ** 29;
/** `grpc-timeout` has eight digits at most. */
const LONGEST_TIMEOUT_MS = 99_999_999;

/**
 * A gRPC client of one server, with no proxy and no limit on size. Calls wait for the first attempt to connect. Once
 * that has failed they fail at once, while further attempts go on in the background.
 */
export class Channel {
  readonly #lifetime = new AbortController();
  readonly #calls = new Set<ClientCall>();
  #session: ClientHttp2Session | undefined;
  #sessionCalls = 0;
  /** It settles with the latest attempt to connect. It is absent while there is a session, or no call wants one. */
  #attempt: Promise<unknown> | undefined;
  #wantedAt = 0;

  /** The target is "host:port", or "unix:PATH". */
  constructor(
    private readonly target: string,
    private readonly tls?: ChannelTls,
  ) {}

  unary<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    request: MessageInitShape<I>,
    timeoutMs: number,
    metadata: Metadata = {},
  ): Promise<MessageShape<O>> {
    return new Promise((resolve, reject) => {
      const bytes = encodeMessage<I>(method.input, request);
      const isBounded = timeoutMs <= LONGEST_TIMEOUT_MS;
      const expire = (): void => call.end(new Unanswered(Status.DEADLINE_EXCEEDED, `no answer in ${timeoutMs} ms`));
      const timer = isBounded ? setTimeout(expire, timeoutMs) : undefined;
      let response: MessageShape<O> | undefined;
      const call = this.open(
        method,
        isBounded ? { ...metadata, 'grpc-timeout': `${Math.ceil(timeoutMs)}m` } : metadata,
        {
          message(answer) {
            response = fromBinary<O>(method.output, answer);
          },
          end(error) {
            clearTimeout(timer);
            if (response && !error) resolve(response);
            else reject(error ?? new CallError(Status.INTERNAL, 'the answer has no message'));
          },
        },
      );
      call.write(bytes, true);
    });
  }

  /** Sends one request, and yields the responses. The request side stays open, as etcd's watch needs. */
  async *responses<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    request: MessageInitShape<I>,
    metadata: Metadata,
    signal: AbortSignal,
  ): AsyncGenerator<MessageShape<O>> {
    const [arrived, changed]: [MessageShape<O>[], ConditionVariable] = [[], new ConditionVariable()];
    let failure: CallError | undefined;
    const call = this.open(method, metadata, {
      message(bytes) {
        if (arrived.push(fromBinary<O>(method.output, bytes)) > 1) call.pause();
        changed.notifyAll();
      },
      end(error) {
        failure = error;
        changed.notifyAll();
      },
    });
    const cancel = (): void => call.cancel();
    signal.addEventListener('abort', cancel);
    try {
      if (signal.aborted) cancel();
      call.write(encodeMessage<I>(method.input, request));
      while (arrived.length > 0 || !call.hasEnded) {
        if (arrived.length === 0) {
          call.resume();
          await changed.wait();
        }
        for (const response of arrived.splice(0)) yield response;
      }
      if (failure) throw failure;
    } finally {
      signal.removeEventListener('abort', cancel);
      cancel();
    }
  }

  /** The listener is never called before this has returned. */
  open(method: DescMethod, metadata: Metadata, { message, end }: CallListener): ClientCall {
    const call = new ClientCall({
      message,
      end: (error) => {
        if (this.#calls.delete(call) && this.#calls.size === 0) this.#session?.unref();
        end(error);
      },
    });
    if (this.#calls.add(call).size === 1) this.#session?.ref();
    const headers = { ':method': 'POST', ':path': pathOf(method), 'content-type': CONTENT_TYPE, te: 'trailers' };
    this.#start(call, Object.assign(headers, metadata));
    return call;
  }

  /** Fails the calls in progress. */
  close(): void {
    this.#lifetime.abort();
    for (const call of this.#calls) call.cancel();
    this.#session?.destroy();
  }

  #start(call: ClientCall, headers: Metadata): void {
    if (call.hasEnded) return;
    if (this.#lifetime.signal.aborted) return queueMicrotask(() => call.cancel());
    const session = this.#session;
    if (session && !session.closed && !session.destroyed) {
      try {
        call.attach(session.request(headers));
      } catch (error) {
        queueMicrotask(() => call.end(new CallError(Status.INTERNAL, messageOf(error))));
      }
      // The session stays until its calls have ended. It is closed a turn later, since it could not send this one otherwise.
      if (++this.#sessionCalls === CALLS_PER_SESSION) setImmediate(() => session.close());
      return;
    }
    this.#wantedAt = performance.now();
    this.#attempt ??= this.#connect(FIRST_RETRY_MS);
    this.#attempt.then(
      () => this.#start(call, headers),
      (error: NotConnected) => call.end(error),
    );
  }

  async #connect(retryMs: number): Promise<void> {
    try {
      const session = await openSession(this.target, this.tls, this.#lifetime.signal);
      keepAlive(session, PING_MS, () => this.#calls.size > 0);
      // After the server's GOAWAY a connection cannot be pinged, so a watch on it could hang for ever.
      session.once('goaway', () => setTimeout(() => session.destroy(), AFTER_GOAWAY_MS).unref());
      if (this.#calls.size === 0) session.unref();
      // A server that sends GOAWAY right after its SETTINGS must not make the waiting calls connect again without a pause.
      if (session.closed || session.destroyed) throw new NotConnected('it closed the connection');
      [this.#session, this.#sessionCalls, this.#attempt] = [session, 0, undefined];
    } catch (error) {
      this.#attempt = Promise.reject(error);
      this.#attempt.catch(() => {});
      void this.#retry(retryMs);
      throw error;
    }
  }

  async #retry(afterMs: number): Promise<void> {
    const { signal } = this.#lifetime;
    await sleep(systemClock, afterMs, signal);
    if (signal.aborted || performance.now() - this.#wantedAt > UNUSED_MS) this.#attempt = undefined;
    else this.#connect(Math.min(2 * afterMs, LONGEST_RETRY_MS)).catch(() => {});
  }
}
