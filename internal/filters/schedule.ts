import type { Backlog } from '../limits/backlog.js';
import type { Filter } from './filter.js';
import type { Cost, Request } from './request.js';

/** Admits a request if the agent has room for it, and otherwise refuses it before anything has been done. */
export function schedule(backlog: Backlog): Filter {
  return (next) => {
    // The request counts until its work is done, even if the client disconnects. Its write may still wait for the disk.
    const work = async (request: Request, cost: number | 'parked handler'): Promise<void> => {
      const leave = cost === 'parked handler' ? backlog.park() : backlog.enter(cost);
      try {
        await next(request);
      } finally {
        leave();
      }
    };
    const admit = (request: Request, cost: Cost): Promise<void> | undefined => {
      if (cost === 'none' || request.isBackground) return next(request);
      if (cost !== 'parked') return work(request, cost);
      request.onEnd(backlog.park());
      return next(request);
    };
    return (request) => {
      const cost = request.estimateCost();
      return cost instanceof Promise ? cost.then((known) => admit(request, known)) : admit(request, cost);
    };
  };
}
