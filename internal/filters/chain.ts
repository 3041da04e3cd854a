import { charged } from '../lib/telemetry/account.js';
import type { Backlog } from '../limits/backlog.js';
import type { RateLimiter } from '../limits/rate-limiter.js';
import { type Auditor, audit } from './audit.js';
import { authenticate } from './authenticate.js';
import type { Filter, Handler } from './filter.js';
import { observe, type RequestObserver } from './observe.js';
import { rateLimit } from './rate-limit.js';
import type { Request } from './request.js';
import { type Restrictions, restrict } from './restrict.js';
import { schedule } from './schedule.js';

/** A filter whose option is absent is left out of the chain. */
export interface ChainOptions {
  /** The token of a request that has none. The server port has no default. */
  readonly defaultToken?: ((request: Request) => string) | undefined;
  readonly observer?: RequestObserver | undefined;
  readonly auditor: Auditor | undefined;
  readonly restrictions?: Restrictions | undefined;
  /** Sends requests on to other datacenters. A client agent leaves that to its servers. */
  readonly forward: Filter | undefined;
  /** A client agent leaves this to its servers too. */
  readonly rates: RateLimiter | undefined;
  readonly backlog: Backlog;
}

/** Builds the handler through which every request of every listener passes, with its filters in this order. */
export function buildChain(options: ChainOptions): Handler {
  const { defaultToken, observer, auditor, restrictions, forward, rates, backlog } = options;
  const serve: Handler = (request) => request.serve();
  const filters = [
    defaultToken && authenticate(defaultToken),
    observer && observe(observer),
    auditor && audit(auditor),
    restrictions && restrict(restrictions),
    forward,
    rates && rateLimit(rates),
    schedule(backlog),
  ];
  return filters.reduceRight<Handler>(
    (next, filter) => filter?.(next) ?? next,
    (request) => charged(request.account, serve, request),
  );
}
