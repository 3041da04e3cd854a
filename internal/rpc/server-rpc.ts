import { once } from 'node:events';
import { createServer } from 'node:net';
import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { type ClockResponse, ServerService } from '../../gen/praetor/cluster/v1/server_pb.js';
import { PraetorError } from '../lib/errors.js';
import { type Method, pathOf, statusOf } from '../lib/grpc/calls.js';
import { Channel } from '../lib/grpc/channel.js';
import { Unanswered } from '../lib/grpc/client-call.js';
import { RequestStream } from '../lib/grpc/request-stream.js';
import { GrpcServer } from '../lib/grpc/server.js';
import { Status } from '../lib/grpc/wire.js';
import { fromBinary } from '../lib/protobuf/decode.js';
import { encodeMessage } from '../lib/protobuf/messages.js';
import { type Logger, reportable } from '../lib/telemetry/logger.js';
import { errorCodeOf, RPC_CODES } from '../resource/service/status-codes.js';
import { EXPIRED, OwnClock, PeerClocks } from './request-expiry.js';
import { RPC_SOCKET, type RunDirectory, socketTo } from './run-directory.js';

const DEFAULT_TIMEOUT_MS = 2000;
/** A call may take longer than this to be answered, but not to arrive. */
const LONGEST_DELIVERY_MS = 15_000;

/** The servers' private gRPC, in both directions. It goes through the connection multiplexer, which says who may call. */
export class ServerRpc {
  readonly #server = new GrpcServer(Number.POSITIVE_INFINITY);
  readonly #listener = createServer((socket) => this.#server.take(socket));
  readonly #channels = new Map<string, Channel>();
  readonly #requestStreams = new Map<string, unknown>();
  readonly #clock = new OwnClock();
  readonly #peerClocks = new PeerClocks((id) => this.#readClock(id));

  constructor(
    private readonly ownId: string,
    private readonly run: RunDirectory,
    private readonly log: Logger,
    private readonly dialFailures: ReadonlyMap<string, string | undefined>,
  ) {
    this.handle(ServerService.method.clock, async () => this.#clock.read());
  }

  handle<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    handler: (request: MessageShape<I>) => Promise<MessageInitShape<O>>,
  ): void {
    this.#server.handle(pathOf(method), async (call, request) => {
      if (this.#clock.hasExpired(call)) return call.fail(Status.UNAVAILABLE, EXPIRED);
      try {
        call.end(encodeMessage<O>(method.output, await handler(fromBinary<I>(method.input, request))));
      } catch (error) {
        const { code, message } = reportable(error, this.log);
        call.fail(RPC_CODES[code], message);
      }
    });
  }

  /** Serves a streaming method, which `ask` calls. */
  answer<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    handler: (question: MessageShape<I>) => MessageInitShape<O>,
  ): void {
    this.#server.handleStream(pathOf(method), (call) =>
      call.read(
        (question) => call.write(encodeMessage<O>(method.output, handler(fromBinary<I>(method.input, question)))),
        () => call.end(),
      ),
    );
  }

  async listen(): Promise<void> {
    await once(this.#listener.listen(this.run.socket(RPC_SOCKET)), 'listening');
  }

  /** A server may call itself. The other server ignores a request that arrives after `expiresAt`. */
  async call<I extends DescMessage, O extends DescMessage>(
    id: string,
    method: Method<I, O>,
    request: MessageInitShape<I>,
    timeoutMs = DEFAULT_TIMEOUT_MS,
    expiresAt = performance.now() + Math.min(timeoutMs, LONGEST_DELIVERY_MS),
  ): Promise<MessageShape<O>> {
    const send = async (): Promise<MessageShape<O>> => {
      // A status request changes nothing, so it needs no expiry.
      const isHarmless = method.name === ServerService.method.status.name;
      const metadata = isHarmless ? undefined : await this.#peerClocks.expiringAt(id, expiresAt);
      return await this.#channelTo(id).unary(method, request, timeoutMs, metadata);
    };
    try {
      return await send().catch((error: unknown) => {
        if (statusOf(error).details !== EXPIRED) throw error;
        // The server may have restarted since its clock was read.
        this.#peerClocks.forget(id);
        return performance.now() < expiresAt ? send() : Promise.reject(error);
      });
    } catch (cause) {
      const { code = 0, details } = statusOf(cause);
      const unreachable = cause instanceof Unanswered || code === Status.DEADLINE_EXCEEDED;
      const reason = this.dialFailures.get(id);
      throw new PraetorError(
        unreachable ? 'unavailable' : errorCodeOf(code),
        unreachable ? `the server ${id} did not answer${reason ? `: ${reason}` : ''}` : details,
        { cause },
      );
    }
  }

  /** Like `call`, over a stream that stays open. */
  ask<I extends DescMessage, O extends DescMessage>(
    id: string,
    method: Method<I, O>,
    question: MessageInitShape<I>,
    timeoutMs: number,
  ): Promise<MessageShape<O>> {
    const key = `${method.name} ${id}`;
    const known = this.#requestStreams.get(key) as RequestStream<I, O> | undefined;
    const stream = known?.isOpen ? known : new RequestStream(this.#channelTo(id), method);
    this.#requestStreams.set(key, stream);
    return stream.ask(question, timeoutMs);
  }

  #readClock(id: string): Promise<ClockResponse | undefined> {
    return this.#channelTo(id)
      .unary(ServerService.method.clock, {}, DEFAULT_TIMEOUT_MS)
      .catch((error: unknown) => (statusOf(error).code === Status.UNIMPLEMENTED ? undefined : Promise.reject(error)));
  }

  #channelTo(id: string): Channel {
    const socket = id === this.ownId ? RPC_SOCKET : socketTo(id, 'rpc');
    const channel = this.#channels.get(id) ?? new Channel(`unix:${this.run.socket(socket)}`);
    this.#channels.set(id, channel);
    return channel;
  }

  close(): void {
    this.#listener.close();
    this.#server.stop();
    for (const channel of this.#channels.values()) channel.close();
  }
}
