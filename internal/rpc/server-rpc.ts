import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import {
  Client,
  credentials,
  Server,
  ServerCredentials,
  type ServerDuplexStream,
  type ServerUnaryCall,
  type sendUnaryData,
  status,
} from '@grpc/grpc-js';
import { type ClockResponse, ServerService } from '../../gen/praetor/cluster/v1/server_pb.js';
import { PraetorError } from '../lib/errors.js';
import { INTERNAL_CHANNEL, type Method, pathOf, statusOf, unaryCall } from '../lib/grpc/calls.js';
import { RequestStream } from '../lib/grpc/request-stream.js';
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
  readonly #server = new Server({
    'grpc.enable_channelz': 0,
    'grpc.max_receive_message_length': -1,
    'grpc-node.max_session_memory': 4096,
  });
  readonly #clients = new Map<string, Client>();
  readonly #requestStreams = new Map<string, { close(): void }>();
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
    const serve = (
      { request, metadata }: ServerUnaryCall<MessageShape<I>, unknown>,
      respond: sendUnaryData<MessageInitShape<O>>,
    ): void => {
      if (this.#clock.hasExpired(metadata)) return respond({ code: status.UNAVAILABLE, details: EXPIRED });
      handler(request).then(
        (response) => respond(null, response),
        (error: unknown) => {
          const { code, message } = reportable(error, this.log);
          respond({ code: RPC_CODES[code], details: message });
        },
      );
    };
    const encode = (response: MessageInitShape<O>): Buffer => encodeMessage<O>(method.output, response);
    this.#server.register(pathOf(method), serve, encode, (bytes) => fromBinary<I>(method.input, bytes), 'unary');
  }

  /** Serves a streaming method, which `ask` calls. */
  answer<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    handler: (question: MessageShape<I>) => MessageInitShape<O>,
  ): void {
    const serve = (stream: ServerDuplexStream<MessageShape<I>, MessageInitShape<O>>): void => {
      stream.on('data', (question: MessageShape<I>) => stream.write(handler(question)));
      stream.on('end', () => stream.end()).on('error', () => {});
    };
    const encode = (response: MessageInitShape<O>): Buffer => encodeMessage<O>(method.output, response);
    this.#server.register(pathOf(method), serve, encode, (bytes) => fromBinary<I>(method.input, bytes), 'bidi');
  }

  listen(): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#server.bindAsync(`unix:${this.run.socket(RPC_SOCKET)}`, ServerCredentials.createInsecure(), (error) =>
        error ? reject(error) : resolve(),
      );
    });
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
      return await unaryCall(this.#clientOf(id), method, request, timeoutMs, metadata);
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
      const unreachable = /^(No connection established|Deadline exceeded|Connection dropped)/.test(details);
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
    const stream = known?.isOpen ? known : new RequestStream(this.#clientOf(id), method);
    this.#requestStreams.set(key, stream);
    return stream.ask(question, timeoutMs);
  }

  #readClock(id: string): Promise<ClockResponse | undefined> {
    return unaryCall(this.#clientOf(id), ServerService.method.clock, {}, DEFAULT_TIMEOUT_MS).catch((error: unknown) =>
      statusOf(error).code === status.UNIMPLEMENTED ? undefined : Promise.reject(error),
    );
  }

  #clientOf(id: string): Client {
    const target = `unix:${this.run.socket(id === this.ownId ? RPC_SOCKET : socketTo(id, 'rpc'))}`;
    const client = this.#clients.get(id) ?? new Client(target, credentials.createInsecure(), INTERNAL_CHANNEL);
    this.#clients.set(id, client);
    return client;
  }

  close(): void {
    for (const stream of this.#requestStreams.values()) stream.close();
    this.#server.forceShutdown();
    for (const client of this.#clients.values()) client.close();
  }
}
