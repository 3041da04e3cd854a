import { randomUUID } from 'node:crypto';
import { KV, Lease } from '../../../gen/etcdserverpb/etcd_pb.js';
import type { Barriers } from './barriers.js';
import { type Context, TICK_MS } from './context.js';
import { FORMAT, headIs, putHead } from './head.js';
import { holds, put } from './keys.js';
import type { Replication } from './replication.js';

export interface Candidate {
  readonly id: string;
  /** Whether this server's own etcd member leads. Absent if it has no member of its own. */
  readonly besideEtcdLeader?: (() => Promise<boolean>) | undefined;
}

interface Claim {
  readonly term: string;
  readonly lease: bigint;
  readonly loads: number;
  /** The head has shown it. */
  won: boolean;
  renewedAt: number;
}

/**
 * Decides when this server takes the lead, and when it gives up. That is a matter of liveness only: whatever a
 * server believes, etcd refuses its batches once another has raised the epoch.
 */
export class Leadership {
  leading = false;
  #claim: Claim | undefined;
  /** The last term that this server gave up. Its lease may still be running. */
  #abandoned = '';
  #vacantSince: number | undefined;
  #invitedUntil = 0;
  #lookedAt = 0;

  constructor(
    private readonly context: Context,
    private readonly replication: Replication,
    private readonly barriers: Barriers,
    private readonly candidate: Candidate,
    private readonly changed: () => void,
  ) {}

  /** The node ID of a leader that, as far as this server can tell, is alive and has a quorum. */
  get leader(): string | undefined {
    const inTouch = this.barriers.isInTouch(this.context.electionMs * 1.5);
    return inTouch && !this.#isVacant() ? this.replication.head?.leader : undefined;
  }

  /** Whether it leads, and has heard from a quorum too lately for etcd to have elected another. */
  get holdsLease(): boolean {
    return this.leading && this.barriers.isInTouch(this.context.electionMs / 2);
  }

  /** Follows the replica. It must be called at once after every change of that. */
  update(): void {
    const { head, aliveTerm, loads } = this.replication;
    const claim = this.#claim;
    const named = claim !== undefined && head?.term === claim.term && aliveTerm === claim.term;
    if (claim && (claim.loads !== loads || (claim.won && !named))) this.#dropClaim();
    else if (claim && named) claim.won = true;
    const leading = this.#claim?.won === true;
    if (leading === this.leading) return;
    [this.leading, this.#vacantSince] = [leading, undefined];
    this.context.log.info({ epoch: head?.epoch }, leading ? 'this server leads' : 'this server no longer leads');
    this.changed();
  }

  /** Stops leading. Whoever leads next, this server included, raises the epoch and so fences what is in doubt. */
  abandon(): void {
    this.#dropClaim();
    this.update();
  }

  /** Takes the lead at the next chance, from whoever has it. */
  invite(): void {
    this.#invitedUntil = performance.now() + this.context.holdMs;
  }

  /** Called every tick. */
  async step(): Promise<void> {
    if (this.leading) return await this.#stayAlive();
    if (this.replication.head && this.barriers.failures === 0 && (await this.#shouldTry())) await this.#takeOver();
  }

  /** Lets the others know at once that the lead is free. */
  async resign(): Promise<void> {
    const lease = this.#claim?.lease;
    this.abandon();
    if (lease)
      await this.context.etcd.call(Lease.method.leaseRevoke, { id: lease }, { timeoutMs: 500 }).catch(() => {});
  }

  async #stayAlive(): Promise<void> {
    const { etcd, electionMs } = this.context;
    const claim = this.#claim;
    // One failure may be no more than a stall of this process.
    if (this.barriers.failures >= 2 && !this.barriers.isInTouch(electionMs * 2)) return this.abandon();
    if (!claim || performance.now() - claim.renewedAt < electionMs / 2) return;
    claim.renewedAt = performance.now();
    if (!(await etcd.renew(claim.lease, electionMs)) && claim === this.#claim) this.abandon();
  }

  async #shouldTry(): Promise<boolean> {
    const [now, { electionMs }] = [performance.now(), this.context];
    this.#vacantSince = this.#isVacant() ? (this.#vacantSince ?? now) : undefined;
    if (now < this.#invitedUntil) return true;
    // A short wait lets a server that has unseated the leader go first.
    if (!this.candidate.besideEtcdLeader)
      return this.replication.head?.epoch === 0 || now - (this.#vacantSince ?? now) > 2 * TICK_MS;
    // While there is a leader at work, moving the lead is in no hurry.
    if (this.barriers.isVouchedFor && !this.#isVacant() && now - this.#lookedAt < electionMs) return false;
    this.#lookedAt = now;
    // Beside etcd's leader, a commit saves a hop. The others wait, in case that server hangs while its member runs.
    return (await this.candidate.besideEtcdLeader()) || now - (this.#vacantSince ?? now) > electionMs * 2;
  }

  async #takeOver(): Promise<void> {
    const { etcd, keys, electionMs, pulse, signal } = this.context;
    const ttlSeconds = BigInt(Math.ceil((electionMs / 1000) * (this.candidate.besideEtcdLeader ? 5 : 3)));
    const seen = this.replication.head?.term;
    const { id: lease } = await etcd.call(Lease.method.leaseGrant, { ttlSeconds }, { timeoutMs: electionMs });
    if (!this.#isVacant()) await this.#unseat(lease);
    const { head, loads } = this.replication;
    if (!head || head.term !== seen || signal.aborted) return;
    const claim = { term: randomUUID(), lease, loads, won: false, renewedAt: performance.now() };
    const raised = { ...head, format: FORMAT, epoch: head.epoch + 1, term: claim.term, leader: this.candidate.id };
    const success = [put(keys.fence, claim.term), put(keys.alive, claim.term, lease), putHead(keys, raised)];
    this.#claim = claim;
    try {
      const { succeeded } = await etcd.call(
        KV.method.txn,
        { compare: [headIs(keys, head)], success },
        { timeoutMs: electionMs },
      );
      const deadline = performance.now() + electionMs;
      if (succeeded) await pulse.waitUntil(() => claim.won || performance.now() > deadline || signal.aborted);
    } finally {
      if (claim.won) this.#invitedUntil = 0;
      else if (claim === this.#claim) this.#dropClaim();
    }
  }

  // Against a busy leader, a compare on the head would always lose. Without its sign of life, it stops committing.
  // The key is emptied under the candidate's own lease, so etcd refuses this request once that lease has ended.
  async #unseat(lease: bigint): Promise<void> {
    const { etcd, keys, electionMs } = this.context;
    const compare = [holds(keys.alive, Buffer.from(this.replication.aliveTerm))];
    await etcd.call(KV.method.txn, { compare, success: [put(keys.alive, '', lease)] }, { timeoutMs: electionMs });
    await this.barriers.catchUp('etcd');
  }

  #dropClaim(): void {
    this.#abandoned = this.#claim?.term ?? this.#abandoned;
    this.#claim = undefined;
  }

  #isVacant(): boolean {
    const { head, aliveTerm } = this.replication;
    return !head || aliveTerm === '' || aliveTerm !== head.term || head.term === this.#abandoned;
  }
}
