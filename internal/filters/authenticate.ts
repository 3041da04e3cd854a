import type { Filter } from './filter.js';
import type { Request } from './request.js';

/**
 * Settles which token a request acts with. The token is resolved to permissions later, inside the command or query, so
 * that a blocking query wakes when its token or policies change.
 */
export function authenticate(defaultToken: (request: Request) => string): Filter {
  return (next) => (request) => {
    request.token ||= defaultToken(request);
    return next(request);
  };
}
