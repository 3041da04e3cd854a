import { type Json, stringifyJson } from '../lib/json/exact.js';
import { type EntryKind, parseEntry } from '../modules/config/index.js';
import { meshKinds } from '../modules/mesh/index.js';
import { requestLimitKind } from '../modules/request-limit/index.js';

/** The kinds of config entry. */
export const entryKinds: readonly EntryKind[] = [requestLimitKind, ...meshKinds];

/** For the entries in a configuration file. It gives the JSON of one that could be written. */
export function checkedEntry(json: Json | undefined, path: string): string {
  parseEntry(entryKinds, json, path);
  return stringifyJson(json ?? null);
}
