import { randomUUID } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { type Packet_Answer, type Packet_Query, State } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import { messageOf } from '../lib/errors.js';
import type { Endpoint, Environment } from './environment.js';
import type { Link } from './link.js';
import { isActive, type MemberList } from './member-list.js';

const ROUNDS = 10;

type QueryHandler = (payload: Uint8Array) => Promise<Uint8Array>;

/** One member's answer. If it gave none, `error` says so. */
type Answer = Pick<Packet_Answer, 'answerer' | 'payload' | 'error'>;

export interface QueryOptions {
  /** Each response is also relayed through this many other members. */
  readonly relayFactor: number;
  /**
   * The query changes something, so a member must ignore it if it arrives after a later change from the same sender.
   */
  readonly isChange: boolean;
}

/** Sends a query to every member of the pool, and collects the answers. */
export class Queries {
  readonly handlers = new Map<string, QueryHandler>();
  readonly #open = new Map<string, (answer: Answer) => void>();
  /** A query that is sent again gets its first answer again. */
  readonly #answered = new LRUCache<string, Promise<Answer>>({ max: 256 });
  /** For each sender, the highest change number that has arrived. */
  readonly #latestChanges = new LRUCache<string, number>({ max: 256 });
  #changeNumber = 0;

  constructor(
    private readonly memberList: MemberList,
    private readonly link: Link,
    private readonly environment: Environment,
  ) {}

  async ask(name: string, payload: Uint8Array, options: QueryOptions): Promise<Answer[]> {
    const others = this.memberList.others.filter(({ claim }) => isActive(claim)).map(({ claim }) => claim.name);
    const answers = await this.askSome(others, name, payload, options);
    // This member goes last, since the query may remove the key that the others need in order to decrypt it.
    return [await this.#evaluate({ name, payload }), ...answers];
  }

  async askSome(
    members: readonly string[],
    name: string,
    payload: Uint8Array,
    { relayFactor, isChange }: QueryOptions,
  ): Promise<Answer[]> {
    const { clock, timing } = this.environment;
    // The number starts from the time, so that it keeps rising across a restart.
    if (isChange) this.#changeNumber = Math.max(this.#changeNumber + 1, clock.now().getTime());
    const query = { id: randomUUID(), name, payload, relayFactor, changeNumber: isChange ? this.#changeNumber : 0 };
    const silent = new Map(
      members.flatMap((each) => this.memberList.get(each)?.claim ?? []).map((claim) => [claim.name, claim]),
    );
    const answers: Answer[] = [];
    for (let round = 0; round < ROUNDS && silent.size > 0; round++) {
      await new Promise<void>((done) => {
        clock.after(timing.probeTimeoutMs, done);
        this.#open.set(query.id, (answer) => {
          if (silent.delete(answer.answerer)) answers.push(answer);
          if (silent.size === 0) done();
        });
        for (const member of silent.values())
          this.link.send(member, { case: 'query', value: query }, [this.memberList.self]);
      });
    }
    this.#open.delete(query.id);
    const unanswered = [...silent.keys()].map((answerer) => ({
      answerer,
      payload: new Uint8Array(),
      error: 'it did not answer',
    }));
    return [...answers, ...unanswered];
  }

  async answer(query: Packet_Query, asker: string, from: Endpoint): Promise<void> {
    const pending = this.#answered.get(query.id) ?? this.#evaluateInOrder(query, asker);
    this.#answered.set(query.id, pending);
    const body = { case: 'answer', value: { ...(await pending), id: query.id, asker } } as const;
    const relays = this.memberList.draw(
      Math.min(query.relayFactor, 5),
      ({ claim }) => claim.state === State.ALIVE && claim.name !== asker,
    );
    for (const to of [from, ...relays]) this.link.send(to, body, [this.memberList.self]);
  }

  takeAnswer(answer: Packet_Answer): void {
    if (answer.asker === this.memberList.self.name) return this.#open.get(answer.id)?.(answer);
    const asker = this.memberList.get(answer.asker)?.claim;
    if (asker) this.link.send(asker, { case: 'answer', value: answer }, [this.memberList.self]);
  }

  async #evaluateInOrder(query: Packet_Query, asker: string): Promise<Answer> {
    if (query.changeNumber > 0) {
      if (query.changeNumber <= (this.#latestChanges.get(asker) ?? 0))
        return {
          answerer: this.memberList.self.name,
          payload: new Uint8Array(),
          error: 'a later change arrived first',
        };
      this.#latestChanges.set(asker, query.changeNumber);
    }
    return await this.#evaluate(query);
  }

  async #evaluate({ name, payload }: Pick<Packet_Query, 'name' | 'payload'>): Promise<Answer> {
    const answerer = this.memberList.self.name;
    try {
      const handler = this.handlers.get(name);
      if (!handler) throw new Error(`it does not know the query ${name}`);
      return { answerer, payload: await handler(payload), error: '' };
    } catch (error) {
      return { answerer, payload: new Uint8Array(), error: messageOf(error) };
    }
  }
}
