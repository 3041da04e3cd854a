import type { ServerResponse } from 'node:http';
import { systemClock } from '../lib/clock.js';
import type { Call } from '../resource/access.js';
import { type Answer, Answers, type Question } from '../resource/answers.js';
import type { Footprint } from '../resource/footprint.js';
import type { Platform } from '../resource/platform.js';
import { parseBlocking, type QueryTimes } from './common-params.js';
import type { RequestTarget } from './request-target.js';
import { type Encoded, encode } from './response.js';
import type { Params, QueryRoute } from './route.js';

export const FILTERED_HEADER = ['X-Consul-Results-Filtered-By-ACLs', 'true'];

export interface QueryRequest {
  readonly target: RequestTarget;
  readonly params: Params<string, Record<never, never>>;
  readonly call: Call;
  readonly pretty: boolean;
  readonly response: ServerResponse;
}

/** Answers query routes: from the cache if it can, and after a wait if the request has an ?index. */
export class Queries {
  readonly #answers: Answers<Encoded>;
  /** For each parked request, the function that answers it with things as they are. */
  readonly #parked = new Set<() => void>();
  #draining = false;

  constructor(
    private readonly platform: Platform,
    private readonly times: QueryTimes,
  ) {
    this.#answers = new Answers(platform.storage.store, ({ bytes }) => bytes);
  }

  /** The commonest request, a cached answer on the leader, is served without a promise. */
  answer(route: QueryRoute, request: QueryRequest): Encoded | Promise<Encoded> {
    const blocking = parseBlocking(request.target.query, this.times);
    const question = this.#question(route, request);
    const ask = (): Encoded | Promise<Encoded> =>
      blocking && !this.#draining
        ? this.#park(question, blocking, request.response)
        : this.#answers.current(question).value;
    return this.platform.barrier(request.call.consistency)?.then(ask) ?? ask();
  }

  /** Answers all that are parked, and parks no more. */
  drain(): void {
    this.#draining = true;
    for (const finish of this.#parked) finish();
  }

  #question(route: QueryRoute, { target, params, call, pretty }: QueryRequest): Question<Encoded> {
    // The lengths keep one part from posing as another. The path comes last, and holds no control character.
    let key = `${pretty ? 'p' : 'c'}${call.caller.token.length} ${call.caller.token}${call.namespace.length} ${call.namespace}`;
    for (const name in route.params) {
      const text = target.query.get(name);
      key += text === undefined ? '-' : `=${text.length} ${text}`;
    }
    const evaluate = (footprint: Footprint): Encoded => {
      const reply = route.query(this.platform.view(call, footprint), params);
      const headers = ['X-Consul-Index', String(footprint.index), ...(footprint.filtered ? FILTERED_HEADER : [])];
      return encode(reply, pretty, headers);
    };
    return { key: `${key}\n${target.rawPath}`, evaluate };
  }

  async #park(
    question: Question<Encoded>,
    { index, waitMs }: { index: number; waitMs: number },
    response: ServerResponse,
  ): Promise<Encoded> {
    let cleanUp = (): void => {};
    const answer = await new Promise<Answer<Encoded> | undefined>((resolve, reject) => {
      const finish = (): void => resolve(undefined);
      const stopWaiting = this.#answers.wait(question, { index, resolve, reject });
      const cancelTimer = systemClock.after(waitMs, finish);
      this.#parked.add(finish);
      response.once('close', finish);
      cleanUp = () => {
        this.#parked.delete(finish);
        cancelTimer();
        stopWaiting();
      };
    }).finally(() => cleanUp());
    return (answer ?? this.#answers.current(question)).value;
  }
}
