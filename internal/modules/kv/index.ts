import { defineModule, type Module } from '../../../sdk/authoring.js';
import { limitedEntry } from './entry.js';
import { kvRoutes } from './routes.js';
import { kvOperations } from './txn.js';
import { applyVerb } from './verbs.js';

export { Entry } from './entry.js';
export { dropLocks, lockArbiters } from './verbs.js';

/** The key-value store: the type kv.v1.Entry, /v1/kv, and the KV verbs of /v1/txn. */
export function kvModule({ maxValueBytes }: { maxValueBytes: number }, guardsLists: boolean): Module {
  return defineModule({
    types: [limitedEntry(maxValueBytes)],
    commands: [applyVerb],
    routes: kvRoutes(maxValueBytes, guardsLists),
    extensions: [kvOperations(guardsLists)],
  });
}
