import { type Context, TICK_MS } from './context.js';
import { campaigning, FOLLOWER, givingUp, isVacant, type LeadershipState, observing } from './leadership-state.js';
import type { ReadBarriers } from './read-barriers.js';
import type { Replication } from './replication.js';

/** A server that is stopping waits this long at most to end its lease. */
const RESIGN_MS = 500;

/** Decides when this server campaigns and when it gives up the lead. `leadership-state.ts` has the states. */
export class Leadership {
  /** How often this server has tried to take the lead. */
  campaigns = 0;
  #state: LeadershipState = FOLLOWER;
  #renewedAt = 0;
  #vacantSince: number | undefined;
  #leaderSilentSince: number | undefined;
  #invitedUntil = 0;
  #askedPreferenceAt = 0;

  constructor(
    private readonly context: Context,
    private readonly replication: Replication,
    private readonly barriers: ReadBarriers,
    private readonly changed: () => void,
  ) {
    replication.subscribe({ changed: () => this.#enter(observing(this.#state, replication.state)) });
  }

  get leading(): boolean {
    return this.#state.role === 'leader';
  }

  /** The node ID of a leader that, as far as this server can tell, is alive and can reach the log. */
  get leader(): string | undefined {
    const { barriers, replication, context } = this;
    const withinMs = context.electionMs * 1.5;
    // Contact is noted only once the replica has caught up, which it cannot while it takes a large entry.
    const isInTouch =
      barriers.isInTouch(withinMs) ||
      (replication.isTakingLargeEntry && context.runtime.now() - barriers.answeredAt < withinMs);
    return isInTouch && !this.#isVacant() ? this.replication.head?.leader : undefined;
  }

  /** Whether it leads, and the log confirmed that so lately that it may answer a default read from memory. */
  get holdsLease(): boolean {
    return this.leading && this.barriers.isInTouch(this.context.electionMs / 2);
  }

  /** Stops leading. Whoever leads next, this server included, starts a new term and so fences what is in doubt. */
  abandon(): void {
    this.#enter(givingUp(this.#state));
  }

  /** Takes the lead at the next chance, from whoever has it. */
  invite(): void {
    this.#invitedUntil = this.context.runtime.now() + this.context.holdMs;
  }

  /** Called every tick. */
  async step(): Promise<void> {
    if (this.#state.role === 'leader') return await this.#keepLead(this.#state.term);
    this.#checkSilentLeader();
    if (this.replication.head && this.barriers.failures === 0 && (await this.#shouldCampaign())) await this.#campaign();
  }

  /** Lets the others know at once that the lead is free. */
  async resign(): Promise<void> {
    const state = this.#state;
    this.abandon();
    if (state.role === 'follower') return;
    await new Promise<void>((resolve) => {
      const cancel = this.context.runtime.after(RESIGN_MS, resolve);
      const done = (): void => resolve(cancel());
      this.context.log.endTerm(state.term).then(done, done);
    });
  }

  #enter(next: LeadershipState): void {
    const wasLeading = this.leading;
    this.#state = next;
    if (this.leading === wasLeading) return;
    // Its own term was the head at some time after the campaign began.
    if (this.leading) this.barriers.noteContact(this.#renewedAt);
    this.#vacantSince = undefined;
    const epoch = this.replication.head?.epoch;
    this.context.logger.info({ epoch }, this.leading ? 'this server leads' : 'this server no longer leads');
    this.changed();
  }

  async #keepLead(term: string): Promise<void> {
    const { log, electionMs, leaseMs, runtime } = this.context;
    // One failed call may be no more than a pause of this process.
    if (this.barriers.failures >= 2 && !this.barriers.isInTouch(electionMs * 2)) return this.abandon();
    if (runtime.now() - this.#renewedAt < Math.max(electionMs / 2, leaseMs / 5)) return;
    this.#renewedAt = runtime.now();
    if (!(await log.renewTerm(term)) && this.#isIn('leader', term)) this.abandon();
  }

  /**
   * Only `follow` reports that a lease has ended. If its stream hangs and the leader dies, the head never moves, and no
   * stall is detected. So the stream is restarted when a leader has been silent for longer than its lease can last.
   */
  #checkSilentLeader(): void {
    const { runtime, leaseMs } = this.context;
    const now = runtime.now();
    const isSilent = !this.barriers.leaderAnswers && !this.#isVacant();
    this.#leaderSilentSince = isSilent ? (this.#leaderSilentSince ?? now) : undefined;
    if (now - (this.#leaderSilentSince ?? now) <= 2 * leaseMs) return;
    this.#leaderSilentSince = now;
    this.replication.restart();
  }

  async #shouldCampaign(): Promise<boolean> {
    const { log, electionMs, runtime } = this.context;
    const now = runtime.now();
    this.#vacantSince = this.#isVacant() ? (this.#vacantSince ?? now) : undefined;
    const vacantMs = now - (this.#vacantSince ?? now);
    if (now < this.#invitedUntil) return true;
    // The short wait lets a server that has ended the leader's lease on purpose go first.
    if (!log.isPreferredLeader) return this.replication.head?.epoch === 0 || vacantMs > 2 * TICK_MS;
    // While the leader answers, there is no hurry to move the lead.
    if (this.barriers.leaderAnswers && !this.#isVacant() && now - this.#askedPreferenceAt < electionMs) return false;
    this.#askedPreferenceAt = now;
    // The other servers wait for the preferred one, but not for ever, since that one may hang.
    return (await log.isPreferredLeader()) || vacantMs > electionMs * 2;
  }

  async #campaign(): Promise<void> {
    const { id, log, electionMs, leaseMs, changes, signal, runtime } = this.context;
    const seen = this.replication.head?.term ?? '';
    if (!this.#isVacant()) {
      // A busy leader moves the head faster than a compare-and-set could follow. Without its lease, it stops appending.
      await log.endTerm(seen);
      await this.barriers.catchUp('relaxed');
    }
    const { head } = this.replication;
    if (!head || head.term !== seen || signal.aborted) return;
    const term = runtime.randomId();
    const { number, batchId } = head;
    this.campaigns++;
    this.#enter(campaigning(term, this.replication.state));
    this.#renewedAt = runtime.now();
    try {
      const next = { epoch: head.epoch + 1, term, leader: id, number, batchId };
      const isStarted = await log.startTerm(head, next, leaseMs);
      const deadline = runtime.now() + electionMs;
      if (isStarted)
        await changes.waitUntil(() => !this.#isIn('candidate', term) || runtime.now() > deadline || signal.aborted);
    } finally {
      if (this.#isIn('leader', term)) this.#invitedUntil = 0;
      else if (this.#isIn('candidate', term)) this.abandon();
    }
  }

  #isIn(role: 'candidate' | 'leader', term: string): boolean {
    return this.#state.role === role && this.#state.term === term;
  }

  #isVacant(): boolean {
    return isVacant(this.#state, this.replication.state);
  }
}
