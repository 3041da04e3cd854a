// grpc-js, driven by protobuf-es descriptors.
import type { DescMessage, DescMethod, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { type ChannelOptions, type Client, type ClientDuplexStream, Metadata } from '@grpc/grpc-js';
import { fromBinary } from '../protobuf/decode.js';
import { encodeMessage } from '../protobuf/messages.js';

export type Method<I extends DescMessage, O extends DescMessage> = DescMethod & {
  readonly input: I;
  readonly output: O;
};

/**
 * For calls between our own processes: no proxy, no size limit, and quick to notice that a link has failed or
 * recovered.
 */
export const INTERNAL_CHANNEL: ChannelOptions = {
  'grpc.enable_http_proxy': 0,
  'grpc.enable_channelz': 0,
  'grpc.enable_retries': 0,
  'grpc.use_local_subchannel_pool': 1,
  'grpc.max_receive_message_length': -1,
  'grpc.initial_reconnect_backoff_ms': 50,
  'grpc.max_reconnect_backoff_ms': 250,
  // etcd disconnects a client that pings more often than every five seconds.
  'grpc.keepalive_time_ms': 6000,
  'grpc.keepalive_timeout_ms': 6000,
  'grpc-node.flow_control_window': 8 * 2 ** 20,
};

export function pathOf(method: DescMethod): string {
  return `/${method.parent.typeName}/${method.name}`;
}

export function unaryCall<I extends DescMessage, O extends DescMessage>(
  client: Client,
  method: Method<I, O>,
  request: MessageInitShape<I>,
  timeoutMs: number,
  metadata = new Metadata(),
): Promise<MessageShape<O>> {
  const options = Number.isFinite(timeoutMs) ? { deadline: Date.now() + timeoutMs } : {};
  return new Promise((resolve, reject) => {
    const done = (error: Error | null, response?: MessageShape<O>): void =>
      response ? resolve(response) : reject(error);
    client.makeUnaryRequest(pathOf(method), ...codecOf(method), request, metadata, options, done);
  });
}

export function duplexCall<I extends DescMessage, O extends DescMessage>(
  client: Client,
  method: Method<I, O>,
  metadata: Metadata,
): ClientDuplexStream<MessageInitShape<I>, MessageShape<O>> {
  return client.makeBidiStreamRequest(pathOf(method), ...codecOf(method), metadata);
}

function codecOf<I extends DescMessage, O extends DescMessage>({
  input,
  output,
}: Method<I, O>): [(request: MessageInitShape<I>) => Buffer, (bytes: Buffer) => MessageShape<O>] {
  return [(request) => encodeMessage<I>(input, request), (bytes) => fromBinary<O>(output, bytes)];
}

/** The gRPC status of a failed call, and its text without the code in front. */
export function statusOf(error: unknown): { code: number | undefined; details: string } {
  const { code, details, message } = error as { code?: unknown; details?: string; message?: string };
  return { code: typeof code === 'number' ? code : undefined, details: details ?? message ?? String(error) };
}
