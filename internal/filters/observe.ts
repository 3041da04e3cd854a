import { type Account, charged } from '../lib/telemetry/account.js';
import type { Filter } from './filter.js';
import type { Request } from './request.js';

export interface RequestObserver<A extends Account = Account> {
  /** Told of a request before anything is done about it. */
  begin(request: Request): A;
  /** Told of a request inside one that has begun, whose account it shares. */
  nested(request: Request, account: A): void;
  /** Told once the request has been answered, or its client has gone. `isLater` is false if it never had to wait. */
  end(request: Request, account: A, isLater: boolean): void;
}

/** Has each request measured and logged, whether a later filter refuses it or not. */
export function observe(observer: RequestObserver): Filter {
  return (next) => {
    const endLater = (request: Request, account: Account): void =>
      request.onEnd(() => observer.end(request, account, true));
    return (request) => {
      if (request.isNested) {
        if (request.account) observer.nested(request, request.account);
        return next(request);
      }
      const account = observer.begin(request);
      request.account = account;
      try {
        return charged(account, next, request);
      } finally {
        if (request.status === undefined) endLater(request, account);
        else observer.end(request, account, false);
      }
    };
  };
}
