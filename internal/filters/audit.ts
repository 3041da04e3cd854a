import type { Filter } from './filter.js';
import type { Request, Summary } from './request.js';

export interface Auditor {
  /** Told of a request before anything is done about it. It returns the function to call once the request has ended. */
  begin(request: Request): (summary: Summary) => void;
}

/** Records each request but DNS queries, whether a later filter refuses it or not. */
export function audit(auditor: Auditor): Filter {
  return (next) => (request) => {
    if (!request.isNested && request.protocol !== 'dns') {
      const end = auditor.begin(request);
      request.onEnd(() => end(request.summary()));
    }
    return next(request);
  };
}
