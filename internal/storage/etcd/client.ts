import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import {
  KV,
  Lease,
  type Pair,
  type TxnRequestSchema,
  Watch,
  type WatchResponse,
} from '../../../gen/etcdserverpb/etcd_pb.js';
import { type Method, statusOf } from '../../lib/grpc/calls.js';
import { Channel, type Metadata } from '../../lib/grpc/channel.js';
import type { ChannelTls } from '../../lib/grpc/connection.js';
import { CallError, Status } from '../../lib/grpc/wire.js';
import { EtcdToken, type EtcdUser, needsNewToken } from './auth.js';
import { RevisionsInUse } from './revisions-in-use.js';

export interface EtcdAddress {
  /** gRPC targets: "host:port", or "unix:PATH". */
  readonly targets: readonly string[];
  readonly tls?: ChannelTls | undefined;
  readonly user?: EtcdUser | undefined;
}

export interface KeyRange {
  readonly key: Uint8Array;
  readonly rangeEnd: Uint8Array;
}

interface Endpoint {
  readonly channel: Channel;
  readonly token: EtcdToken | undefined;
}

const DEFAULT_TIMEOUT_MS = 5000;
const PAGE_TIMEOUT_MS = 30_000;
/** etcd holds several copies of a page while it answers, and can limit one only by its number of keys. */
const PAGE_BYTES = 4 * 2 ** 20;

/** An etcd client. It calls one member at a time, and moves to the next when that one fails. */
export class Etcd {
  /** The total size of the keys and values in all transactions that it has sent. */
  writtenBytes = 0;
  readonly revisions = new RevisionsInUse();
  readonly #endpoints: readonly Endpoint[];
  #current = 0;

  constructor({ targets, tls, user }: EtcdAddress) {
    this.#endpoints = targets.map((target) => {
      const channel = new Channel(target, tls);
      return { channel, token: user && new EtcdToken(channel, user, metadataOf()) };
    });
  }

  /** Fails at once if the member knows no leader, unless `leaderless` is set. */
  async call<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    request: MessageInitShape<I>,
    { timeoutMs = DEFAULT_TIMEOUT_MS, leaderless = false } = {},
  ): Promise<MessageShape<O>> {
    if (Object.is(method, KV.method.txn))
      this.writtenBytes += sizeOf(request as MessageInitShape<typeof TxnRequestSchema>);
    const endpoint = this.#endpoint();
    for (let attempt = 1; ; attempt++) {
      let token: string | undefined;
      try {
        token = endpoint.token && (await endpoint.token.get(timeoutMs));
        return await endpoint.channel.unary(method, request, timeoutMs, metadataOf(token, leaderless));
      } catch (error) {
        if (!this.#noteFailure(endpoint, token, error) || attempt > 1) throw error;
      }
    }
  }

  /** Reads a range in pages of at most `limit` keys, all at one revision. Large values make the pages shorter. */
  async *pages(range: KeyRange, revision: bigint, limit: number, keysOnly = false): AsyncGenerator<Pair[]> {
    const endRead = this.revisions.beginRead(revision);
    try {
      // The first page is short, since nothing is known yet of the values' size.
      for (let [key, count] = [range.key, Math.ceil(limit / 4)]; ; ) {
        const request = { ...range, key, revision, limit: BigInt(count), keysOnly };
        const { pairs, more } = await this.call(KV.method.range, request, { timeoutMs: PAGE_TIMEOUT_MS });
        const last = pairs.at(-1);
        if (last) yield pairs;
        if (!more || !last) return;
        const bytes = pairs.reduce((sum, pair) => sum + pair.key.length + pair.value.length, 0);
        count = Math.min(limit, Math.ceil((PAGE_BYTES * pairs.length) / bytes));
        key = Buffer.concat([last.key, Buffer.of(0)]);
      }
    } finally {
      endRead();
    }
  }

  /** The caller must have finished with one response's events when it asks for the next: they may then be compacted. */
  async *watch(range: KeyRange, startRevision: bigint, signal: AbortSignal): AsyncGenerator<WatchResponse> {
    const request = { create: { ...range, startRevision } };
    let isOpen = false;
    try {
      for await (const response of this.#stream(Watch.method.watch, request, signal, refusalOfWatch)) {
        // Only a watch that etcd has answered counts, or a server whose member is down would hold the history for good.
        if (!isOpen) this.revisions.beginWatch(startRevision);
        isOpen = true;
        yield response;
        const taken = response.events.at(-1)?.pair?.modRevision;
        if (taken !== undefined) this.revisions.advance(taken);
      }
    } finally {
      if (isOpen) this.revisions.endWatch();
    }
  }

  /** False if it has no user, or if etcd has authentication turned off. */
  async isAuthenticated(): Promise<boolean> {
    return Boolean(await this.#endpoint().token?.get(DEFAULT_TIMEOUT_MS));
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
    for (const { channel } of this.#endpoints) channel.close();
  }

  async *#stream<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    request: MessageInitShape<I>,
    signal: AbortSignal,
    refusalIn: (response: MessageShape<O>) => Error | undefined = () => undefined,
  ): AsyncGenerator<MessageShape<O>> {
    const endpoint = this.#endpoint();
    for (let attempt = 1; ; attempt++) {
      let token: string | undefined;
      let isAnswered = false;
      try {
        token = endpoint.token && (await endpoint.token.get(DEFAULT_TIMEOUT_MS));
        for await (const response of endpoint.channel.responses(method, request, metadataOf(token), signal)) {
          const refusal = refusalIn(response);
          if (refusal) throw refusal;
          isAnswered = true;
          yield response;
        }
        return;
      } catch (error) {
        if (!this.#noteFailure(endpoint, token, error) || attempt > 1 || isAnswered) throw error;
      }
    }
  }

  #endpoint(): Endpoint {
    const endpoint = this.#endpoints[this.#current % this.#endpoints.length];
    if (!endpoint) throw new Error('etcd has no endpoint');
    return endpoint;
  }

  /** Returns whether the request should be sent again, with a new token. */
  #noteFailure(endpoint: Endpoint, token: string | undefined, error: unknown): boolean {
    const { code, details } = statusOf(error);
    const isGone = code === Status.UNAVAILABLE || code === Status.DEADLINE_EXCEEDED;
    if (isGone && endpoint === this.#endpoint()) this.#current++;
    const isRefused = token !== undefined && needsNewToken(details);
    // A token names an index of etcd's log. A member that was restored to before it waits for that index, and times out.
    if (isRefused || code === Status.DEADLINE_EXCEEDED) endpoint.token?.discard(token);
    return isRefused;
  }
}

function metadataOf(token = '', leaderless = false): Metadata {
  // Without `hasleader`, a call or a watch on a member that is cut off hangs.
  return { ...(!leaderless && { hasleader: 'true' }), ...(token && { token }) };
}

/** etcd refuses a watch by cancelling it, and leaves the stream open. */
function refusalOfWatch({ canceled, cancelReason }: WatchResponse): Error | undefined {
  const isRefused = canceled && (needsNewToken(cancelReason) || cancelReason.includes('permission denied'));
  return isRefused ? new CallError(Status.PERMISSION_DENIED, cancelReason) : undefined;
}

function sizeOf({ success = [] }: MessageInitShape<typeof TxnRequestSchema>): number {
  let bytes = 0;
  for (const { request } of success) {
    bytes += request?.value?.key?.length ?? 0;
    if (request?.case === 'put') bytes += request.value.value?.length ?? 0;
  }
  return bytes;
}

export function isOutOfSpace(error: unknown): boolean {
  return statusOf(error).details.includes('database space exceeded');
}
