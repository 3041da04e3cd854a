// How the acl and namespace commands show an object: as JSON, or in the lines that scripts cut from Consul's.
import { invalid } from '../../lib/errors.js';
import { isJsonArray, isJsonObject, type Json, type JsonObject, stringifyJson } from '../../lib/json/exact.js';
import { apiFlags } from '../api.js';
import { print } from '../command.js';
import { type Flag, flag } from '../flags.js';

const format: Flag<'pretty' | 'json'> = {
  help: '"pretty" (the default) or "json"',
  placeholder: 'FORMAT',
  absent: 'pretty',
  read(text) {
    if (text !== 'pretty' && text !== 'json') throw invalid('it is "pretty" or "json"');
    return text;
  },
};

export const showFlags = { format, meta: flag.switch('Show the hash and the indexes too'), ...apiFlags };

export interface OutputFormat {
  readonly format: 'pretty' | 'json';
  readonly meta: boolean;
}

const META = ['Hash', 'CreateIndex', 'ModifyIndex'];
/** These keep their line breaks, and are printed below their label. */
const TEXTS = ['Rules', 'Config', 'Template'];
const SPACED = /^(Create|Modify|Expiration|Service|Node|Auth(?=Method)|Expanded|Templated)(?=[A-Z])/;

export function show(json: Json | undefined, { format, meta }: OutputFormat): void {
  if (format === 'json') return print(stringifyJson(json ?? null, '    '));
  const objects = (isJsonArray(json) ? json : [json]).filter(isJsonObject);
  if (objects.length > 0) print(objects.map((each) => linesOf(each, meta).join('\n')).join('\n\n'));
}

function linesOf(object: JsonObject, meta: boolean): string[] {
  const isShown = (key: string): boolean => (meta || !META.includes(key)) && !(key === 'ID' && 'SecretID' in object);
  const entries = Object.entries(object).filter(([key, value]) => isShown(key) && value !== null);
  const labelOf = (key: string): string =>
    `${key === 'AuthMethod' && 'BindType' in object ? key : key.replace(SPACED, '$1 ')}:`;
  const width = Math.max(...entries.map(([key]) => labelOf(key).length)) + 1;
  const blocks = entries.map(([key, value = null]): string[] => {
    if (TEXTS.includes(key))
      return [labelOf(key), ...(typeof value === 'string' ? value : stringifyJson(value, '  ')).split('\n')];
    if (isJsonObject(value)) return [labelOf(key), ...indented(value, meta)];
    if (isJsonArray(value) && value.some(isJsonObject))
      return [labelOf(key), ...value.filter(isJsonObject).flatMap((item) => itemLines(item, meta))];
    return [labelOf(key).padEnd(width) + (isJsonArray(value) ? value.join(', ') : value)];
  });
  // Descriptions come from other users, so they are escaped. They must not send terminal escapes or fake a line.
  const inOrder = [...blocks.filter(({ length }) => length === 1), ...blocks.filter(({ length }) => length > 1)];
  return inOrder.flat().map((line) => line.replace(/(?!\t)\p{Cc}/gu, '?').trimEnd());
}

function indented(object: JsonObject, meta: boolean): string[] {
  return Object.keys(object).length > 0 ? linesOf(object, meta).map((line) => `   ${line}`) : [];
}

function itemLines(item: JsonObject, meta: boolean): string[] {
  const { ID, Name, ServiceName, Datacenters, NodeName, Datacenter } = item;
  if (ServiceName)
    return [`   ${ServiceName} (Datacenters: ${isJsonArray(Datacenters) ? Datacenters.join(', ') : 'all'})`];
  if (NodeName) return [`   ${NodeName} (Datacenter: ${Datacenter})`];
  return ID && Object.keys(item).length === 2 ? [`   ${ID} - ${Name}`] : indented(item, meta);
}
