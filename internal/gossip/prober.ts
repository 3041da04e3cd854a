import {
  type Member,
  type Packet,
  type Packet_Ack,
  type Packet_Ping,
  State,
} from '../../gen/praetor/gossip/v1/gossip_pb.js';
import type { Coordinates } from './coordinates.js';
import type { Endpoint, Environment } from './environment.js';
import type { Link } from './link.js';
import { isActive, type Known, type MemberList } from './member-list.js';

const INDIRECT_PROBES = 3;

/** SWIM's failure detector: ping one member each interval, and ask others to try before suspecting it. */
export class Prober {
  readonly #awaited = new Map<number, (ack: Packet_Ack) => void>();
  #turns: string[] = [];
  #sequence = 0;
  #stopped = false;

  constructor(
    private readonly memberList: MemberList,
    private readonly link: Link,
    private readonly coordinates: Coordinates,
    private readonly environment: Environment,
    /** A finer clock than the pool's, in milliseconds, for round trips. */
    private readonly stopwatch: () => number,
  ) {}

  probeNext(): void {
    const { clock, timing } = this.environment;
    const target = this.#nextTarget();
    if (!target) return;
    const sentAt = this.stopwatch();
    let [answered, direct] = [false, true];
    const ping = this.#expectAck(target.name, timing.probeIntervalMs, ({ coordinate }) => {
      answered = true;
      if (direct && coordinate) this.coordinates.observe(target.name, coordinate, (this.stopwatch() - sentAt) / 1000);
    });
    // A suspect member is told of the suspicion in the ping, so that it can refute it at once.
    this.link.send(target, { case: 'ping', value: ping }, target.state === State.SUSPECT ? [target] : []);
    clock.after(timing.probeTimeoutMs, () => {
      if (answered || this.#stopped) return;
      direct = false;
      this.#tryOtherWays(target, ping);
      clock.after(timing.probeIntervalMs - timing.probeTimeoutMs, () => {
        if (!answered && !this.#stopped)
          this.memberList.applyClaim({ ...target, state: State.SUSPECT, accuser: this.memberList.self.name });
      });
    });
  }

  /** The ack for a ping, unless it was meant for an earlier holder of this address. */
  ackFor({ sequence, target }: Packet_Ping): Packet['body'] | undefined {
    if (target !== this.memberList.self.name || !isActive(this.memberList.self)) return undefined;
    return {
      case: 'ack',
      value: { $typeName: 'praetor.gossip.v1.Packet.Ack', sequence, coordinate: this.coordinates.own },
    };
  }

  pingFor(asker: Endpoint, { sequence, target }: Packet_Ping): void {
    const member = this.memberList.get(target)?.claim;
    if (!member) return;
    const passOn = (): void => this.link.send(asker, { case: 'ack', value: { sequence } });
    this.link.send(member, {
      case: 'ping',
      value: this.#expectAck(target, this.environment.timing.probeTimeoutMs, passOn),
    });
  }

  takeAck(ack: Packet_Ack): void {
    this.#awaited.get(ack.sequence)?.(ack);
    this.#awaited.delete(ack.sequence);
  }

  stop(): void {
    this.#stopped = true;
  }

  #tryOtherWays(target: Member, ping: Pick<Packet_Ping, 'sequence' | 'target'>): void {
    const { timing, transport } = this.environment;
    const mayHelp = ({ claim }: Known): boolean => claim.state === State.ALIVE && claim.name !== target.name;
    for (const helper of this.memberList.draw(INDIRECT_PROBES, mayHelp))
      this.link.send(helper, { case: 'indirectPing', value: ping });
    // A network that drops only UDP should not make a member look dead.
    transport
      .exchange(target, this.link.packet({ case: 'ping', value: ping }), timing.probeIntervalMs - timing.probeTimeoutMs)
      .then(
        ({ body }) => body.case === 'ack' && this.takeAck(body.value),
        () => {},
      );
  }

  #expectAck(
    target: string,
    withinMs: number,
    then: (ack: Packet_Ack) => void,
  ): Pick<Packet_Ping, 'sequence' | 'target'> {
    this.#sequence = (this.#sequence + 1) >>> 0;
    const sequence = this.#sequence;
    this.#awaited.set(sequence, then);
    this.environment.clock.after(withinMs * 2, () => this.#awaited.delete(sequence));
    return { sequence, target };
  }

  // Members are probed round-robin, in a new random order each round. That bounds how long a failure can go unnoticed.
  #nextTarget(): Member | undefined {
    if (this.#turns.length === 0)
      this.#turns = this.memberList
        .draw(Number.POSITIVE_INFINITY, ({ claim }) => isActive(claim))
        .map(({ name }) => name);
    for (let name = this.#turns.pop(); name !== undefined; name = this.#turns.pop()) {
      const member = this.memberList.get(name)?.claim;
      if (member && isActive(member)) return member;
    }
    return undefined;
  }
}
