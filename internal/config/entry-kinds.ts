import type { Message } from '@bufbuild/protobuf';
import { type Json, stringifyJson } from '../lib/json/exact.js';
import { type EntryKind, parseEntry } from '../modules/config/index.js';
import { meshKinds } from '../modules/mesh/index.js';
import { requestLimitKind } from '../modules/request-limit/index.js';
import type { ResourceType } from '../resource/contracts.js';

/** The kinds of config entry. */
export const entryKinds: readonly EntryKind[] = [requestLimitKind, ...meshKinds];

/** For the entries in a configuration file. It gives the JSON of one that could be written. */
export function checkedEntry(json: Json | undefined, path: string): string {
  parseEntry(entryKinds, json, path);
  return stringifyJson(json ?? null);
}

/**
 * Reads a config entry in Consul's JSON, as /v1/config takes it, and gives the resource that stores it. It throws if the
 * JSON does not fit the kind. The servers check the rest when the resource is written.
 */
export function parseConfigEntry(
  json: Json,
  path = 'entry',
): { readonly type: ResourceType; readonly name: string; readonly namespace: string; readonly data: Message } {
  const { kind, ...resource } = parseEntry(entryKinds, json, path);
  return { type: kind.type, ...resource };
}
