import { setMaxListeners } from 'node:events';
import { mapResult, type Steps, stepsOf, within } from '../lib/async/steps.js';
import { systemClock, withDeadline } from '../lib/time/clock.js';
import type { Backlog } from '../limits/backlog.js';
import type { Call } from '../resource/access.js';
import { type Answer, Answers, callerKey, type Question } from '../resource/answers.js';
import { LongAnswers } from '../resource/long-answers.js';
import type { Platform } from '../resource/platform.js';
import type { ReadSet } from '../resource/read-set.js';
import type { State } from '../storage/state.js';
import type { Routed } from './backing.js';
import { type Blocking, parseBlocking, type QueryTimes } from './common-params.js';
import { lifetimeOf } from './lifetime.js';
import type { Reply } from './reply.js';
import { type Encoded, encode, withHeaders } from './response.js';
import type { QueryRoute } from './route.js';

/** A query that takes more steps than this is given up, and evaluated again as a long one. */
const QUICK_STEPS = 128;
const TOO_LONG = new Error('the query is a long one');

/** A caller with no token is not told that there is more than it may see. */
export function filteredHeader(isFiltered: boolean, { caller: { token } }: Call): string[] {
  return isFiltered && token !== '' && token !== 'anonymous' ? ['X-Consul-Results-Filtered-By-ACLs', 'true'] : [];
}

/** A client agent sends it back as ?access-index, so that its copy misses no change of the caller's permissions. */
export const ACCESS_INDEX_HEADER = 'x-praetor-access-index';

/** What a request with ?cached is told. */
export function cacheHeaders(isHit: boolean, ageSeconds = 0): string[] {
  return isHit ? ['X-Cache', 'HIT', 'Age', String(ageSeconds)] : ['X-Cache', 'MISS'];
}

/** Answers query routes: from the cache if it can, and after a wait if the request has an ?index. */
export class Queries {
  readonly #answers: Answers<Encoded>;
  readonly #long: LongAnswers<Encoded>;
  /** For each parked request, the function that answers it with things as they are. */
  readonly #parked = new Set<() => void>();
  readonly #draining = new AbortController();

  constructor(
    private readonly platform: Platform,
    private readonly times: QueryTimes,
    private readonly backlog: Backlog,
  ) {
    this.#answers = new Answers(platform.storage.store, platform.clock, ({ bytes }) => bytes);
    this.#long = new LongAnswers(platform.storage.store, platform.clock);
    setMaxListeners(0, this.#draining.signal);
  }

  /** The commonest request, a cached answer on the leader, is served without a promise. */
  answer(route: QueryRoute, routed: Routed): Encoded | Promise<Encoded> {
    const { query } = routed.target;
    const blocking = parseBlocking(query, this.times);
    const showsCache = route.cached === true && query.has('cached');
    const question = this.#question(route, routed, showsCache);
    const show = showsCache ? withCacheHeaders : plain;
    const ask = (): Encoded | Promise<Encoded> => {
      const since = performance.now();
      const inSteps = (error: unknown): Promise<Encoded> => {
        if (error !== TOO_LONG) throw error;
        const rest = blocking && { ...blocking, waitMs: blocking.waitMs - (performance.now() - since) };
        return this.#answerLong(route, question, rest, routed).then(show);
      };
      if (this.#long.has(question.key)) return inSteps(TOO_LONG);
      if (blocking && !this.#draining.signal.aborted)
        return this.#park(question, blocking, routed, show).catch(inSteps);
      try {
        return show(this.#answers.current(question));
      } catch (error) {
        return inSteps(error);
      }
    };
    const ready = this.platform.ready(routed.call, routed.call.consistency);
    if (!ready) return ask();
    // Should this one be shed, nobody else hears of the wait's failure.
    ready.catch(() => {});
    return (routed.call.isUpkeep ? ready : ready.finally(this.backlog.enter())).then(ask);
  }

  /** Answers all that are parked, and parks no more. */
  drain(): void {
    this.#draining.abort();
    for (const finish of this.#parked) finish();
  }

  #question(route: QueryRoute, routed: Routed, showsCache: boolean): Question<Encoded> {
    const { params, call, pretty } = routed;
    const evaluate = (readSet: ReadSet): Encoded => {
      const reply = route.query(this.platform.view(call, readSet), params);
      const finished = within(QUICK_STEPS, reply.steps ?? reply);
      if (!finished) throw TOO_LONG;
      return encodeAnswer(finished.value, readSet, routed);
    };
    return {
      key: `${pretty ? 'p' : 'c'}${showsCache ? 'h' : 'q'}${questionKey(route, routed)}`,
      ignoresStatus: route.ignoresStatus === true,
      evaluate,
    };
  }

  async #answerLong(
    route: QueryRoute,
    { key, ignoresStatus }: Question<Encoded>,
    blocking: Blocking | undefined,
    routed: Routed,
  ): Promise<Answer<Encoded>> {
    const { call, params, response } = routed;
    const evaluate = (readSet: ReadSet, state: State): Steps<Encoded> => {
      const reply = route.query(this.platform.view(call, readSet, state), params);
      return stepsOf(mapResult(reply.steps ?? reply, (done: Reply) => encodeAnswer(done, readSet, routed)));
    };
    const question = { key, ignoresStatus, evaluate };
    const leave = blocking ? this.backlog.park() : this.backlog.enter();
    const lifetime = lifetimeOf(response, this.#draining.signal);
    try {
      if (!blocking) return await this.#long.answer(question);
      return await withDeadline(blocking.waitMs, lifetime.signal, (signal) =>
        this.#long.answer(question, { ...blocking, signal }),
      );
    } finally {
      lifetime.abort();
      leave();
    }
  }

  #park(
    question: Question<Encoded>,
    { index, accessIndex, waitMs }: Blocking,
    { request, response, call }: Routed,
    show: typeof plain,
  ): Promise<Encoded> {
    const leave = call.isUpkeep ? undefined : this.backlog.park();
    return new Promise((resolve, reject) => {
      const cleanUp = (): void => {
        if (this.#parked.delete(finish)) leave?.();
        cancelTimer();
        stopWaiting();
      };
      const finish = (): void => {
        cleanUp();
        try {
          resolve(show(this.#answers.current(question)));
        } catch (error) {
          reject(error);
        }
      };
      const stopWaiting = this.#answers.wait(question, {
        index,
        accessIndex,
        resolve: (answer) => resolve(show(answer)),
        reject(error) {
          queueMicrotask(cleanUp);
          reject(error);
        },
      });
      const cancelTimer = systemClock.after(waitMs, finish);
      this.#parked.add(finish);
      // Only once the answer is out: when thousands wake together, none should wait for the others' tidying.
      if (request.socket.destroyed) cleanUp();
      else response.once('close', cleanUp);
    });
  }
}

/** The lengths keep one part from posing as another. The path comes last, and holds no control character. */
export function questionKey(route: QueryRoute, { target, call }: Routed): string {
  let key = callerKey(call);
  for (const name in route.params) {
    key += '&';
    for (const text of target.query.all(name)) key += `=${text.length} ${text}`;
  }
  return `${key}\n${target.rawPath}`;
}

function encodeAnswer(reply: Reply, { index, filtered }: ReadSet, { call, pretty }: Routed): Encoded {
  return encode(reply, pretty, ['X-Consul-Index', String(index), ...filteredHeader(filtered, call)]);
}

function plain({ value }: Answer<Encoded>): Encoded {
  return value;
}

function withCacheHeaders({ value, reuses, accessIndex }: Answer<Encoded>): Encoded {
  return withHeaders(value, [...cacheHeaders(reuses > 0), ACCESS_INDEX_HEADER, String(accessIndex)]);
}
