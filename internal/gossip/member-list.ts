import { type Member, State } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import { BroadcastQueue } from './broadcast-queue.js';
import type { Environment } from './environment.js';

/** If no second member confirms a suspicion, its timeout is this many times the minimum. */
const ONE_ACCUSER_FACTOR = 6;
const LEFT_KEPT_MS = 24 * 3600e3;
/** How long a pruned member is remembered. By then, older broadcasts about it have stopped. */
const PRUNED_KEPT_MS = 60e3;

/** What is known of one member. */
export interface Known {
  claim: Member;
  /** When its state last changed, in milliseconds on the pool's clock. */
  since: number;
}

interface Entry extends Known {
  suspicion?: { readonly accusers: Set<string>; cancel(): void } | undefined;
}

export function isActive({ state }: Member): boolean {
  return state === State.ALIVE || state === State.SUSPECT;
}

export function isAtSameAddress(a: Member, b: Member): boolean {
  return a.host === b.host && a.port === b.port;
}

/** One member's view of the pool, and SWIM's rules for applying updates to it. */
export class MemberList {
  readonly broadcasts = new BroadcastQueue();
  readonly #entries = new Map<string, Entry>();
  /** The same entries in an array, for random selection. */
  #list: Entry[] = [];
  #active = 1;

  constructor(
    public self: Member,
    private readonly environment: Environment,
    private readonly changed: (member: Member) => void,
  ) {}

  /** All other members, including pruned ones. */
  get others(): readonly Known[] {
    return this.#list;
  }

  /** How many members are running, this one included. */
  get activeCount(): number {
    return this.#active;
  }

  get(name: string): Known | undefined {
    return this.#entries.get(name);
  }

  /** Picks up to `count` different members that pass a test, at random. */
  draw(count: number, passes: (known: Known) => boolean): Member[] {
    const { random } = this.environment;
    const list = this.#list;
    const drawn: Member[] = [];
    // A Fisher-Yates shuffle that stops as soon as it has enough.
    for (let next = 0; next < list.length && drawn.length < count; next++) {
      const other = next + Math.floor(random() * (list.length - next));
      const [chosen, displaced] = [list[other], list[next]];
      if (!chosen || !displaced) break;
      [list[next], list[other]] = [chosen, displaced];
      if (passes(chosen)) drawn.push(chosen.claim);
    }
    return drawn;
  }

  /**
   * Broadcasts a change to this member's own tags or state, with a new incarnation number that is higher than `above`.
   */
  announce(change: Partial<Pick<Member, 'tags' | 'state'>>, above = 0): void {
    this.self = { ...this.self, ...change, incarnation: Math.max(this.self.incarnation, above) + 1 };
    this.broadcasts.add(this.self);
    this.changed(this.self);
  }

  /** True if another machine is running under this claim's name. */
  conflicts(claim: Member): boolean {
    const known = claim.name === this.self.name ? this.self : this.#entries.get(claim.name)?.claim;
    if (!known || !isActive(known) || !isActive(claim)) return false;
    return !isAtSameAddress(known, claim) && (known === this.self || known.tags.id !== claim.tags.id);
  }

  /** Applies a claim if it is newer than what is known, and then broadcasts it. */
  applyClaim(claim: Member): void {
    if (claim.name === this.self.name) return this.#refute(claim);
    const entry = this.#entries.get(claim.name);
    if (!entry) return claim.state === State.ALIVE ? this.#adopt(claim) : undefined;
    const { incarnation, state } = entry.claim;
    if (claim.incarnation === incarnation && claim.state === state) return this.#confirm(entry, claim);
    const isNews = claim.incarnation > incarnation || (claim.incarnation === incarnation && claim.state > state);
    if (isNews && !this.conflicts(claim)) this.#adopt(claim);
  }

  /**
   * Applies a claim from another member's full state. After a partition that state shows live members as failed, so a
   * failure is treated only as a suspicion, which they can refute.
   */
  merge(claim: Member): void {
    const known = this.#entries.get(claim.name)?.claim;
    const plain = { ...claim, ageMs: 0 };
    if (claim.name === this.self.name) this.applyClaim(plain);
    else if (!known && isActive(claim)) this.#adopt(plain);
    else if (!known && claim.state === State.FAILED) this.remember(plain, claim.ageMs);
    else if (known && isActive(known) && claim.state === State.FAILED)
      this.applyClaim({ ...plain, state: State.SUSPECT });
    else this.applyClaim(plain);
  }

  /** Adds a member that is not known to be running, without broadcasting it. */
  remember(claim: Member, ageMs: number): void {
    if (claim.name === this.self.name || this.#entries.has(claim.name)) return;
    const failed = { ...claim, state: State.FAILED };
    this.#insert({ claim: failed, since: this.#now() - ageMs });
    this.changed(failed);
  }

  /** Removes the members that have been gone for long enough, and returns their names. */
  reap(): string[] {
    const keptMs = {
      [State.FAILED]: this.environment.timing.reconnectTimeoutMs,
      [State.LEFT]: LEFT_KEPT_MS,
      [State.PRUNED]: PRUNED_KEPT_MS,
    };
    const now = this.#now();
    const gone = this.#list.filter(
      ({ claim, since }) => !isActive(claim) && now - since > Reflect.get(keptMs, claim.state),
    );
    if (gone.length === 0) return [];
    for (const { claim } of gone) this.#entries.delete(claim.name);
    this.#list = [...this.#entries.values()];
    for (const { claim } of gone) this.changed({ ...claim, state: State.PRUNED });
    return gone.map(({ claim }) => claim.name);
  }

  stop(): void {
    for (const entry of this.#list) entry.suspicion?.cancel();
  }

  #refute(claim: Member): void {
    const { self } = this;
    if (claim.incarnation < self.incarnation || self.state !== State.ALIVE) return;
    if (claim.incarnation === self.incarnation && claim.state === State.ALIVE) return;
    // Two machines with the same name would refute each other's claims for ever.
    if (this.conflicts(claim) && claim.tags.id !== self.tags.id) return;
    this.announce({}, claim.incarnation);
  }

  #adopt(claim: Member): void {
    const known = this.#entries.get(claim.name);
    const before = known?.claim;
    const entry: Entry = known ?? { claim, since: 0 };
    if (!known) this.#insert(entry);
    else this.#active += Number(isActive(claim)) - Number(isActive(known.claim));
    entry.suspicion?.cancel();
    entry.suspicion = undefined;
    if (before?.state !== claim.state || claim.state === State.SUSPECT) entry.since = this.#now();
    entry.claim = claim;
    if (claim.state === State.SUSPECT) this.#suspect(entry, new Set([claim.accuser]));
    this.broadcasts.add(claim);
    this.changed(claim);
  }

  #insert(entry: Entry): void {
    this.#entries.set(entry.claim.name, entry);
    this.#list.push(entry);
    this.#active += Number(isActive(entry.claim));
  }

  #confirm(entry: Entry, claim: Member): void {
    const { suspicion } = entry;
    if (!suspicion || !claim.accuser || suspicion.accusers.has(claim.accuser)) return;
    if (suspicion.accusers.size > this.#confirmationsWanted()) return;
    suspicion.cancel();
    this.#suspect(entry, suspicion.accusers.add(claim.accuser));
    this.broadcasts.add(claim);
  }

  // The timeout shrinks as other members confirm the suspicion, because a single accuser may itself be slow.
  #suspect(entry: Entry, accusers: Set<string>): void {
    const { clock, timing } = this.environment;
    const shortest = timing.suspicionMult * Math.max(1, Math.log10(this.#active)) * timing.probeIntervalMs;
    const wanted = this.#confirmationsWanted();
    const doubt = wanted > 0 ? Math.max(0, 1 - Math.log(accusers.size) / Math.log(wanted + 1)) : 0;
    const due = entry.since + shortest * (1 + (ONE_ACCUSER_FACTOR - 1) * doubt);
    entry.suspicion = {
      accusers,
      cancel: clock.after(due - this.#now(), () => this.#adopt({ ...entry.claim, state: State.FAILED, accuser: '' })),
    };
  }

  #confirmationsWanted(): number {
    return Math.min(this.environment.timing.suspicionMult - 2, this.#active - 2);
  }

  #now(): number {
    return this.environment.clock.now().getTime();
  }
}
