import { systemClock } from '../lib/clock.js';
import type { Backlog } from '../limits/backlog.js';
import type { Call } from '../resource/access.js';
import { type Answer, Answers, callerKey, type Question } from '../resource/answers.js';
import type { Footprint } from '../resource/footprint.js';
import type { Platform } from '../resource/platform.js';
import type { Routed } from './backing.js';
import { type Blocking, parseBlocking, type QueryTimes } from './common-params.js';
import { type Encoded, encode, withHeaders } from './response.js';
import type { QueryRoute } from './route.js';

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
  /** For each parked request, the function that answers it with things as they are. */
  readonly #parked = new Set<() => void>();
  #draining = false;

  constructor(
    private readonly platform: Platform,
    private readonly times: QueryTimes,
    private readonly backlog: Backlog,
  ) {
    this.#answers = new Answers(platform.storage.store, platform.clock, ({ bytes }) => bytes);
  }

  /** The commonest request, a cached answer on the leader, is served without a promise. */
  answer(route: QueryRoute, routed: Routed): Encoded | Promise<Encoded> {
    const { query } = routed.target;
    const blocking = parseBlocking(query, this.times);
    const showsCache = route.cached === true && query.has('cached');
    const question = this.#question(route, routed, showsCache);
    const show = showsCache ? withCacheHeaders : plain;
    const ask = (): Encoded | Promise<Encoded> =>
      blocking && !this.#draining
        ? this.#park(question, blocking, routed, show)
        : show(this.#answers.current(question));
    const ready = this.platform.ready(routed.call, routed.call.consistency);
    if (!ready) return ask();
    // Should this one be shed, nobody else hears of the wait's failure.
    ready.catch(() => {});
    return (routed.call.isUpkeep ? ready : ready.finally(this.backlog.enter())).then(ask);
  }

  /** Answers all that are parked, and parks no more. */
  drain(): void {
    this.#draining = true;
    for (const finish of this.#parked) finish();
  }

  #question(route: QueryRoute, routed: Routed, showsCache: boolean): Question<Encoded> {
    const { params, call, pretty } = routed;
    const evaluate = (footprint: Footprint): Encoded => {
      const reply = route.query(this.platform.view(call, footprint), params);
      const headers = ['X-Consul-Index', String(footprint.index), ...filteredHeader(footprint.filtered, call)];
      return encode(reply, pretty, headers);
    };
    return {
      key: `${pretty ? 'p' : 'c'}${showsCache ? 'h' : 'q'}${questionKey(route, routed)}`,
      ignoresStatus: route.ignoresStatus === true,
      evaluate,
    };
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
        reject,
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

function plain({ value }: Answer<Encoded>): Encoded {
  return value;
}

function withCacheHeaders({ value, reuses, accessIndex }: Answer<Encoded>): Encoded {
  return withHeaders(value, [...cacheHeaders(reuses > 0), ACCESS_INDEX_HEADER, String(accessIndex)]);
}
