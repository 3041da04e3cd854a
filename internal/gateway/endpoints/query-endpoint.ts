import { mapResult } from '../../lib/async/steps.js';
import { chargedSteps } from '../../lib/telemetry/account.js';
import type { Backlog } from '../../limits/backlog.js';
import type { Platform } from '../../resource/platform.js';
import type { ParkedQuery } from '../../resource/queries/engine.js';
import { type Answer, callerKey, type QueryRequest } from '../../resource/queries/request.js';
import { ACCESS_INDEX_HEADER, cacheHeaders, filteredHeader } from '../answer-headers.js';
import { type Blocking, parseBlocking, type QueryTimes } from '../common-params.js';
import type { Endpoint, Exchange } from '../exchange.js';
import type { Reply } from '../reply.js';
import { type Encoded, encode, withHeaders } from '../response.js';
import type { QueryRoute } from '../route.js';

/** Serves query routes through the query engine: from its cache if it can, and after a wait if the request has ?index. */
export class QueryEndpoint implements Endpoint {
  readonly #parked = new Set<ParkedQuery<Encoded>>();

  constructor(
    private readonly platform: Platform,
    private readonly times: QueryTimes,
    private readonly backlog: Backlog,
  ) {}

  /** Answering from memory costs no more than refusing. So a read counts against the backlog only if it must wait. */
  estimateCost({ target }: Exchange): 'parked' | 'none' {
    return Number(target.query.get('index')) > 0 ? 'parked' : 'none';
  }

  /** The commonest request, for a cached answer on the leader, is served without a promise. */
  serve(exchange: Exchange): Promise<void> | undefined {
    const { call, target } = exchange;
    const question = this.#question(exchange);
    const blocking = parseBlocking(target.query, this.times);
    const ready = this.platform.ready(call, call.consistency);
    if (!ready) return this.#answer(exchange, question, blocking);
    // If the request is refused here, nothing else handles a failure of the wait.
    ready.catch(() => {});
    const waited = call.isBackground || blocking ? ready : ready.finally(this.backlog.enter());
    return waited.then(() => this.#answer(exchange, question, blocking));
  }

  /** Answers all parked queries with the state as it is. */
  drain(): void {
    for (const { finish } of this.#parked) finish();
  }

  #answer(
    exchange: Exchange,
    question: QueryRequest<Encoded>,
    blocking: Blocking | undefined,
  ): Promise<void> | undefined {
    const { queries } = this.platform;
    if (blocking && !exchange.gateway.draining.aborted) {
      const parked = queries.park(question, blocking, blocking.waitMs);
      this.#parked.add(parked);
      // Released only after the answer is sent. When thousands of queries wake together, none then waits for the
      // others' clean-up.
      exchange.onEnd(() => {
        this.#parked.delete(parked);
        parked.release();
      });
      return parked.answer.then((answer) => reply(exchange, answer));
    }
    const answer = queries.tryCurrent(question);
    if (answer) return reply(exchange, answer);
    const leave = this.backlog.enter();
    return queries
      .answerInSlices(question)
      .finally(leave)
      .then((long) => reply(exchange, long));
  }

  #question(exchange: Exchange): QueryRequest<Encoded> {
    const { params, call, pretty } = exchange;
    const route = queryRouteOf(exchange);
    return {
      key: `${pretty ? 'p' : 'c'}${showsCache(exchange) ? 'h' : 'q'}${questionKey(exchange)}`,
      ignoresStatus: route.ignoresStatus === true,
      call,
      sizeOf,
      evaluate: (readSet, state) =>
        chargedSteps(call.account, () => {
          const first = route.query(this.platform.view(call, readSet, state), params);
          return mapResult(first.steps ?? first, (done: Reply) =>
            encode(
              done,
              pretty,
              ['X-Consul-Index', String(readSet.index), ...filteredHeader(readSet.filtered, call)],
              call.account,
            ),
          );
        }),
    };
  }
}

export function queryRouteOf({ match }: Exchange): QueryRoute {
  return match?.operation.route as QueryRoute;
}

/**
 * Each part is prefixed with its length, so that two different requests cannot have the same key. The path holds no
 * control character.
 */
export function questionKey(exchange: Exchange): string {
  const { target, call } = exchange;
  let key = callerKey(call);
  for (const name in queryRouteOf(exchange).params) {
    key += '&';
    for (const text of target.query.all(name)) key += `=${text.length} ${text}`;
  }
  return `${key}\n${target.rawPath}`;
}

function reply(exchange: Exchange, { value, reuses, accessIndex }: Answer<Encoded>): undefined {
  if (!showsCache(exchange)) return exchange.sendRead(value);
  return exchange.sendRead(withHeaders(value, [...cacheHeaders(reuses > 0), ACCESS_INDEX_HEADER, String(accessIndex)]));
}

function showsCache(exchange: Exchange): boolean {
  return queryRouteOf(exchange).cached === true && exchange.target.query.has('cached');
}

function sizeOf({ bytes }: Encoded): number {
  return bytes;
}
