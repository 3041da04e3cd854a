import type { RateLimiter } from '../limits/rate-limiter.js';
import type { Filter } from './filter.js';
import type { Request } from './request.js';

/** Counts each request against the server's rate limits, and refuses one that is over an enforced limit. */
export function rateLimit(rates: RateLimiter): Filter {
  return (next) => (request) => {
    if (rates.isActive) {
      const { rateLimitClass } = request;
      if (rateLimitClass !== false) charge(rates, request, rateLimitClass, request.isWrite);
    }
    return next(request);
  };
}

/** Also for an exempt route that charges for itself, once its body has shown what it does. */
export function charge(
  rates: RateLimiter,
  request: Request,
  rateLimitClass: string | undefined,
  isWrite: boolean,
): void {
  if (!rates.isActive || request.isBackground) return;
  const { call, origin, operation } = request;
  rates.charge({ call, source: origin.source, operation, rateLimitClass, isWrite });
}
