// The HTTP reads that a follower passes to the leader while it applies a large batch.

import { onwardRequest } from '../../client/onward-request.js';
import type { Filter } from '../../filters/filter.js';
import { ACCESS_INDEX_HEADER, cacheHeaders } from '../../gateway/answer-headers.js';
import { parseBlocking } from '../../gateway/common-params.js';
import { type Endpoint, Exchange } from '../../gateway/exchange.js';
import { type Encoded, withHeaders } from '../../gateway/response.js';
import { hasCode } from '../../lib/errors.js';
import { forward } from '../../rpc/agents/forwarding.js';
import type { LeaderLink } from './link.js';

/** The leader lacks the state that a cursor refers to, which this server may have. */
const GONE = 410;

/** A later filter may still give the request another endpoint. */
export function leaderFilter(leader: LeaderLink): Filter {
  return (next) => (request) => {
    if (request instanceof Exchange && request.match) {
      const { query } = request.target;
      const isQuery = 'query' in request.match.operation.route && !query.has('stream');
      if (isQuery && query.has('cursor')) request.endpoint = endpointForLaterPage(request.endpoint, leader);
      if (leader.leaderAhead && (!query.has('stale') || query.has('max_stale'))) {
        if (isQuery) request.endpoint = endpointBefore(request.endpoint, leader);
        // Only a handler knows whether it reads the state, and a stream takes just its snapshot from the leader.
        else request.askLeader = () => ask(leader, request);
      }
    }
    return next(request);
  };
}

function endpointBefore(own: Endpoint, leader: LeaderLink): Endpoint {
  return {
    estimateCost: (exchange) => (own.estimateCost(exchange) === 'parked' ? 'parked' : 0),
    async serve(exchange) {
      const answer = await ask(leader, exchange);
      if (answer) exchange.send(answer, [...exchange.gateway.operatorHeaders]);
      else await own.serve(exchange);
    },
  };
}

/** If the leader gave the first page, this server may be unable to rebuild that state: a large batch outgrows the history. */
function endpointForLaterPage(own: Endpoint, leader: LeaderLink): Endpoint {
  return {
    estimateCost: (exchange) => own.estimateCost(exchange),
    async serve(exchange) {
      try {
        await own.serve(exchange);
      } catch (error) {
        const to = hasCode(error, 'out_of_range') ? leader.wayFor(exchange.call) : undefined;
        const answer =
          to &&
          (await forward(to.link, { ...onwardRequest(exchange, exchange, true), isShared: true }).catch(
            () => undefined,
          ));
        if (answer?.status !== 200) throw error;
        exchange.send(answer, [...exchange.gateway.operatorHeaders]);
      }
    },
  };
}

/** The leader is asked for the present answer. A blocking query that has that already is parked here. */
async function ask(leader: LeaderLink, exchange: Exchange): Promise<Encoded | undefined> {
  const to = leader.ifBehind(exchange.call);
  if (!to) return undefined;
  const { method, body, target } = exchange;
  const blocking = parseBlocking(target.query, leader.options.queryTimes);
  const wanted = new AbortController();
  const request = {
    ...onwardRequest(exchange, exchange, true),
    method: method === 'HEAD' ? 'GET' : method,
    body,
    isRead: true,
  };
  const answer = await leader.whileBehind(forward(to.link, request, wanted.signal));
  const isUseless = !answer || [GONE, 429].includes(answer.status) || answer.status >= 500;
  if (isUseless || (blocking && answer.index <= blocking.index)) return void wanted.abort();
  if (answer.stream) exchange.onEnd(() => wanted.abort());
  const { isCacheable, accessIndex } = answer;
  return isCacheable ? withHeaders(answer, [...cacheHeaders(false), ACCESS_INDEX_HEADER, String(accessIndex)]) : answer;
}
