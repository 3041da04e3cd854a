// A term's lease is an etcd lease on the key `alive`, which holds the term.
import { KV, Lease } from '../../../gen/etcdserverpb/etcd_pb.js';
import type { LogHead } from '../replicated/log.js';
import type { Context } from './context.js';
import { headIs, putHead } from './head.js';
import { holds, put } from './keys.js';

export class Leases {
  /** The last term that this server tried to start. */
  #own: { readonly term: string; readonly lease: bigint } | undefined;

  constructor(
    private readonly context: Context,
    private readonly timeoutMs: number,
  ) {}

  /** Writing `fence` makes every checkpoint transaction of an earlier term fail. */
  async startTerm(expected: LogHead, next: LogHead, leaseMs: number): Promise<boolean> {
    const { etcd, keys } = this.context;
    const { term } = next;
    const lease = await this.#grant(leaseMs);
    this.#own = { term, lease };
    const success = [put(keys.fence, term), put(keys.alive, term, lease), putHead(keys, next)];
    const request = { compare: [headIs(keys, expected)], success };
    return (await etcd.call(KV.method.txn, request, { timeoutMs: this.timeoutMs })).succeeded;
  }

  async renewTerm(term: string): Promise<boolean> {
    return this.#own?.term === term && (await this.context.etcd.renew(this.#own.lease, this.timeoutMs));
  }

  async endTerm(term: string): Promise<void> {
    const { etcd, keys } = this.context;
    const options = { timeoutMs: this.timeoutMs };
    if (this.#own?.term === term)
      return void (await etcd.call(Lease.method.leaseRevoke, { id: this.#own.lease }, options));
    // The key is emptied under a new lease, so that etcd refuses this request if it arrives after that lease has ended.
    const success = [put(keys.alive, '', await this.#grant(3 * this.timeoutMs))];
    await etcd.call(KV.method.txn, { compare: [holds(keys.alive, Buffer.from(term))], success }, options);
  }

  async #grant(ttlMs: number): Promise<bigint> {
    const ttlSeconds = BigInt(Math.ceil(ttlMs / 1000));
    return (await this.context.etcd.call(Lease.method.leaseGrant, { ttlSeconds }, { timeoutMs: this.timeoutMs })).id;
  }
}
