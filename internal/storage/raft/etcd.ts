import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { type ChannelCredentials, Client, credentials, Metadata, status } from '@grpc/grpc-js';
import { KV, Lease, type Pair, Watch, type WatchResponse } from '../../../gen/etcdserverpb/etcd_pb.js';
import { duplexCall, INTERNAL_CHANNEL, type Method, statusOf, unaryCall } from '../../lib/grpc-calls.js';

export interface EtcdAddress {
  /** gRPC targets: "host:port", or "unix:PATH". */
  readonly targets: readonly string[];
  readonly tls?: EtcdTls | undefined;
}

export interface EtcdTls {
  readonly ca: Buffer | undefined;
  readonly cert: Buffer | undefined;
  readonly key: Buffer | undefined;
  readonly serverName: string | undefined;
}

export interface KeyRange {
  readonly key: Uint8Array;
  readonly rangeEnd: Uint8Array;
}

const DEFAULT_TIMEOUT_MS = 5000;
const PAGE_TIMEOUT_MS = 30_000;

/** Calls etcd: one member at a time, and the next once that one seems to be gone. */
export class Etcd {
  readonly #clients: readonly Client[];
  #current = 0;

  constructor({ targets, tls }: EtcdAddress) {
    const name = tls?.serverName;
    const options = {
      ...INTERNAL_CHANNEL,
      ...(name && { 'grpc.ssl_target_name_override': name, 'grpc.default_authority': name }),
    };
    const secured: ChannelCredentials = tls
      ? credentials.createSsl(tls.ca, tls.key, tls.cert)
      : credentials.createInsecure();
    this.#clients = targets.map((target) => new Client(target, secured, options));
  }

  /** Fails at once if the member knows no leader, unless `leaderless` is set. */
  async call<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    request: MessageInitShape<I>,
    { timeoutMs = DEFAULT_TIMEOUT_MS, leaderless = false } = {},
  ): Promise<MessageShape<O>> {
    const client = this.#client();
    try {
      return await unaryCall(client, method, request, timeoutMs, leaderless ? undefined : needingLeader());
    } catch (error) {
      this.#noteFailure(client, error);
      throw error;
    }
  }

  /** Reads a range in pages, all at one revision. */
  async *pages(range: KeyRange, revision: bigint, limit: number, keysOnly = false): AsyncGenerator<Pair[]> {
    let { key } = range;
    for (;;) {
      const request = { ...range, key, revision, limit: BigInt(limit), keysOnly };
      const { pairs, more } = await this.call(KV.method.range, request, { timeoutMs: PAGE_TIMEOUT_MS });
      const last = pairs.at(-1);
      if (last) yield pairs;
      if (!more || !last) return;
      key = Buffer.concat([last.key, Buffer.of(0)]);
    }
  }

  watch(range: KeyRange, startRevision: bigint, signal: AbortSignal): AsyncGenerator<WatchResponse> {
    return this.#stream(Watch.method.watch, { create: { ...range, startRevision } }, signal);
  }

  /** Resolves to false if the lease has ended. */
  async renew(id: bigint, timeoutMs: number): Promise<boolean> {
    for await (const { ttlSeconds } of this.#stream(
      Lease.method.leaseKeepAlive,
      { id },
      AbortSignal.timeout(timeoutMs),
    )) {
      return ttlSeconds > 0n;
    }
    throw new Error('etcd did not answer');
  }

  close(): void {
    for (const client of this.#clients) client.close();
  }

  async *#stream<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    request: MessageInitShape<I>,
    signal: AbortSignal,
  ): AsyncGenerator<MessageShape<O>> {
    signal.throwIfAborted();
    const client = this.#client();
    const stream = duplexCall(client, method, needingLeader()).on('error', () => {});
    const cancel = (): void => stream.cancel();
    signal.addEventListener('abort', cancel);
    try {
      stream.write(request);
      yield* stream;
    } catch (error) {
      this.#noteFailure(client, error);
      throw error;
    } finally {
      signal.removeEventListener('abort', cancel);
      cancel();
    }
  }

  #client(): Client {
    const client = this.#clients[this.#current % this.#clients.length];
    if (!client) throw new Error('etcd has no endpoint');
    return client;
  }

  #noteFailure(client: Client, error: unknown): void {
    const { code } = statusOf(error);
    if ((code === status.UNAVAILABLE || code === status.DEADLINE_EXCEEDED) && client === this.#client())
      this.#current++;
  }
}

// Without this, a call or a watch on a member that is cut off hangs.
function needingLeader(): Metadata {
  const metadata = new Metadata();
  metadata.set('hasleader', 'true');
  return metadata;
}

export function isOutOfSpace(error: unknown): boolean {
  return statusOf(error).details.includes('database space exceeded');
}
