import { defineModule, type Module } from '../../../sdk/authoring.js';
import { limitedEntry, listingKeys } from './entry.js';
import { Expiry, keyReaper, noteExpiry } from './expiry.js';
import { listingVersions, Version } from './history.js';
import { historyParts } from './pruning.js';
import { type KvConfig, kvRoutes } from './routes.js';
import { kvOperations } from './txn.js';
import { applyVerb } from './verbs.js';

export { Entry, listingKeys } from './entry.js';
export { Version } from './history.js';
export type { KvConfig } from './routes.js';
export { dropLocks, lockArbiters } from './verbs.js';

/** The key-value store, with its expiry and history: /v1/kv, and the KV verbs of /v1/txn. */
export function kvModule(config: KvConfig, guardsLists: boolean): Module {
  const { commands = [], reactions = [], runnables } = historyParts(config.history);
  return defineModule({
    types: [
      { ...limitedEntry(config.maxValueBytes), ...(guardsLists && { listPermission: listingKeys }) },
      { ...Expiry, ...(guardsLists && { listPermission: listingKeys }) },
      { ...Version, ...(guardsLists && { listPermission: listingVersions }) },
    ],
    commands: [applyVerb, ...commands],
    reactions: [noteExpiry, ...reactions],
    controllers: [keyReaper],
    runnables,
    routes: kvRoutes(config),
    extensions: [kvOperations],
  });
}
