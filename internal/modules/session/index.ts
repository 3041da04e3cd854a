import { defineModule, type Module } from '../../../sdk/authoring.js';
import { listingKeys } from '../kv/index.js';
import { createSession, destroySession, renewal, sessionOperations } from './commands.js';
import { Expiry } from './expiry.js';
import { endWithCheck, endWithNode, freeKeys, LockDelay, lockArbiter, lockDelayReaper } from './locks.js';
import { sessionRoutes } from './routes.js';
import { limitedSession } from './session.js';

export { Session } from './session.js';

/** Sessions, and the locks that they hold on keys: /v1/session. */
export function sessionModule({ shortestTtlMs }: { shortestTtlMs: number }, guardsLists: boolean): Module {
  const expiry = new Expiry();
  const renew = renewal(expiry);
  return defineModule({
    types: [limitedSession(shortestTtlMs), { ...LockDelay, ...(guardsLists && { listPermission: listingKeys }) }],
    commands: [createSession, destroySession, renew, expiry.command],
    reactions: [endWithNode, endWithCheck, freeKeys],
    controllers: [expiry.controller, lockDelayReaper],
    routes: sessionRoutes(renew),
    extensions: [lockArbiter, sessionOperations],
  });
}
