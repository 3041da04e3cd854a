import { isIP } from 'node:net';
import { create } from '@bufbuild/protobuf';
import { type Member, MemberSchema, type Packet, State } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import { quote } from '../lib/errors.js';
import { Coordinates } from './coordinates.js';
import type { Endpoint, Environment } from './environment.js';
import { Link } from './link.js';
import { isActive, isAtSameAddress, type Known, MemberList } from './member-list.js';
import { Prober } from './prober.js';
import { Queries } from './queries.js';

/** In probe intervals. */
const SYNC_EVERY = 30;
const RECONNECT_EVERY = 3;
const SYNC_TIMEOUT_MS = 10_000;
/** A member that was just declared failed still gets broadcasts, so that it can refute that. */
const GOSSIP_TO_FAILED_MS = 30_000;

interface PoolOptions extends Environment {
  /** Such as "lan:dc1". Members of different pools never mix. */
  readonly name: string;
  readonly self: Pick<Member, 'name' | 'host' | 'port' | 'tags'>;
  /** Whether a member at this address may join. */
  readonly allows?: ((host: string) => boolean) | undefined;
  readonly stopwatch?: () => number;
}

/** Membership by SWIM: who is in the pool, and who of them is running. */
export class Pool {
  readonly coordinates: Coordinates;
  readonly queries: Queries;
  readonly #memberList: MemberList;
  readonly #link: Link;
  readonly #prober: Prober;
  readonly #listeners = new Set<(member: Member) => void>();
  readonly #timers = new Map<unknown, () => void>();

  constructor(private readonly options: PoolOptions) {
    // The incarnation number starts from the time, so that a restarted member's claims override all earlier ones about
    // it.
    const self = create(MemberSchema, {
      ...options.self,
      state: State.ALIVE,
      incarnation: options.clock.now().getTime(),
    });
    this.#memberList = new MemberList(self, options, (member) => {
      for (const listener of this.#listeners) listener(member);
    });
    this.coordinates = new Coordinates(options.random);
    this.#link = new Link(options.name, this.#memberList, options);
    this.#prober = new Prober(
      this.#memberList,
      this.#link,
      this.coordinates,
      options,
      options.stopwatch ?? (() => performance.now()),
    );
    this.queries = new Queries(this.#memberList, this.#link, options);
  }

  get self(): Member {
    return this.#memberList.self;
  }

  /** This member first, and then the others that have not been pruned. */
  members(): Known[] {
    return [
      { claim: this.self, since: 0 },
      ...this.#memberList.others.filter(({ claim }) => claim.state !== State.PRUNED),
    ];
  }

  /** The latest claim about each of `members`. */
  claims(): Member[] {
    return this.members().map(({ claim }) => claim);
  }

  /** Calls back whenever a member's state, address or tags may have changed. */
  onChange(listener: (member: Member) => void): void {
    this.#listeners.add(listener);
  }

  /** `former` are the members of an earlier run. They count as failed until they answer. */
  start(former: readonly Member[] = []): void {
    const { probeIntervalMs, gossipIntervalMs } = this.options.timing;
    for (const member of former) if (this.#accepts(member)) this.#memberList.remember({ ...member, incarnation: 0 }, 0);
    for (const member of this.#memberList.draw(8, () => true)) this.join(member).catch(() => {});
    this.#every(
      () => probeIntervalMs,
      () => this.#prober.probeNext(),
    );
    this.#every(
      () => gossipIntervalMs,
      () => this.#gossip(),
    );
    this.#every(
      () => probeIntervalMs * RECONNECT_EVERY,
      () => this.#reconnectFailed(),
    );
    // A sync costs more in a large pool, so it is done less often there.
    const syncMs = (): number =>
      probeIntervalMs * SYNC_EVERY * Math.max(1, Math.log2(this.#memberList.activeCount) - 4);
    this.#every(syncMs, () => this.#syncWithOne(({ claim }) => claim.state === State.ALIVE));
  }

  /** Exchanges full states with a member, and resolves to its name. */
  async join(endpoint: Endpoint): Promise<string> {
    const reply = await this.options.transport.exchange(endpoint, this.#view(), SYNC_TIMEOUT_MS);
    const refusal =
      reply.body.case === 'sync' ? reply.body.value.refusal || this.#refusalOf(reply) : 'it did not answer with a view';
    if (refusal) throw new Error(refusal);
    this.#merge(reply);
    return reply.sender;
  }

  setTags(tags: Record<string, string>): void {
    if (Object.entries(tags).some(([key, value]) => this.self.tags[key] !== value))
      this.#memberList.announce({ tags: { ...this.self.tags, ...tags } });
  }

  /** Tells the pool that this member is leaving, and resolves once that has had time to spread. */
  async leave(): Promise<void> {
    const { clock, timing } = this.options;
    this.#memberList.announce({ state: State.LEFT });
    this.#prober.stop();
    this.#gossip();
    if (this.#memberList.activeCount > 1)
      await new Promise<void>((done) => clock.after(timing.gossipIntervalMs * 3, done));
  }

  /** Marks a member as having left. One that is running refutes it. Returns false if there is no such member. */
  forceLeave(name: string, prune: boolean): boolean {
    const claim = this.#memberList.get(name)?.claim;
    if (!claim || claim.state === State.PRUNED) return name === this.self.name;
    this.#memberList.applyClaim({ ...claim, state: prune ? State.PRUNED : State.LEFT, accuser: '' });
    return true;
  }

  /** Handles an incoming datagram. */
  receive(packet: Packet, from: Endpoint): void {
    if (packet.pool !== this.options.name) return;
    for (const claim of packet.news) if (this.#accepts(claim)) this.#memberList.applyClaim(claim);
    const { body } = packet;
    const ack = body.case === 'ping' && this.#prober.ackFor(body.value);
    if (ack) this.#link.send(from, ack, this.#correctionsFor(packet));
    else if (body.case === 'indirectPing') this.#prober.pingFor(from, body.value);
    else if (body.case === 'ack') this.#prober.takeAck(body.value);
    else if (body.case === 'query') void this.queries.answer(body.value, packet.sender, from);
    else if (body.case === 'answer') this.queries.takeAnswer(body.value);
  }

  /** Answers a packet that came by TCP. */
  respond(packet: Packet): Packet {
    const refusal = this.#refusalOf(packet);
    if (refusal) return this.#link.packet({ case: 'sync', value: { refusal } });
    if (packet.body.case === 'ping') return this.#link.packet(this.#prober.ackFor(packet.body.value));
    this.#merge(packet);
    return this.#view();
  }

  stop(): void {
    for (const cancel of this.#timers.values()) cancel();
    this.#prober.stop();
    this.#memberList.stop();
  }

  #every(intervalMs: () => number, action: () => void): void {
    const arm = (ms: number): void => {
      const fire = (): void => {
        arm(intervalMs());
        action();
      };
      this.#timers.set(action, this.options.clock.after(ms, fire));
    };
    arm(intervalMs() * this.options.random());
  }

  #gossip(): void {
    if (this.#memberList.broadcasts.size === 0) return;
    const now = this.options.clock.now().getTime();
    const listens = ({ claim, since }: Known): boolean =>
      isActive(claim) || (claim.state === State.FAILED && now - since < GOSSIP_TO_FAILED_MS);
    for (const member of this.#memberList.draw(this.options.timing.gossipNodes, listens))
      this.#link.send(member, undefined);
  }

  // Tries to reconnect to a failed member. Across the whole pool, each failed member is tried about once a round.
  #reconnectFailed(): void {
    for (const name of this.#memberList.reap()) this.coordinates.forget(name);
    const failed = this.#memberList.others.filter(({ claim }) => claim.state === State.FAILED).length;
    if (this.options.random() < (2 * failed) / this.#memberList.activeCount)
      this.#syncWithOne(({ claim }) => claim.state === State.FAILED);
  }

  #syncWithOne(passes: (known: Known) => boolean): void {
    for (const member of this.#memberList.draw(1, passes)) this.join(member).catch(() => {});
  }

  /** The updates that the sender of a ping is missing, about this member or about the sender itself. */
  #correctionsFor({ sender, news }: Packet): Member[] {
    const held = this.#memberList.get(sender)?.claim;
    const doubted = news.some(({ name, state }) => name === this.self.name && state !== State.ALIVE);
    return [...(doubted ? [this.self] : []), ...(held && held.state !== State.ALIVE ? [held] : [])];
  }

  #view(): Packet {
    const now = this.options.clock.now().getTime();
    const others = this.#memberList.others.map(({ claim, since }) =>
      claim.state === State.FAILED ? { ...claim, ageMs: now - since } : claim,
    );
    return this.#link.packet({ case: 'sync', value: {} }, [this.self, ...others]);
  }

  #merge({ news }: Packet): void {
    for (const claim of news) if (this.#accepts(claim)) this.#memberList.merge(claim);
  }

  #refusalOf({ pool, news: [sender] }: Packet): string | undefined {
    if (pool !== this.options.name) return `the pools ${quote(pool)} and ${quote(this.options.name)} cannot be joined`;
    if (sender && !this.#accepts(sender)) return `the address ${quote(sender.host)} is not allowed in this pool`;
    if (sender && this.#memberList.conflicts(sender))
      return `the name ${quote(sender.name)} is in use at another address`;
    if (!sender?.tags.id) return undefined;
    const twin = this.claims().find(
      (claim) =>
        claim.tags.id === sender.tags.id &&
        claim.name !== sender.name &&
        isActive(claim) &&
        !isAtSameAddress(claim, sender),
    );
    return twin && `${quote(twin.name)} has the same node ID as ${quote(sender.name)}`;
  }

  #accepts({ name, host, port, state, incarnation, ageMs }: Member): boolean {
    const wellFormed =
      name !== '' &&
      port > 0 &&
      port < 65_536 &&
      state >= State.ALIVE &&
      state <= State.PRUNED &&
      incarnation >= 0 &&
      incarnation < 2 ** 52 &&
      ageMs >= 0 &&
      ageMs < 2 ** 52;
    // Most updates are about a known member, whose address has already been checked.
    return (
      wellFormed &&
      (this.#memberList.get(name)?.claim.host === host || (isIP(host) !== 0 && (this.options.allows?.(host) ?? true)))
    );
  }
}
