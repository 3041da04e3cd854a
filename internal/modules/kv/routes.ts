import {
  defineQueryRoute,
  defineRoute,
  PraetorError,
  param,
  type Reply,
  type Route,
  type View,
} from '../../../sdk/authoring.js';
import { Entry } from './entry.js';
import { entryJson } from './json.js';
import { applyVerb, demandList } from './verbs.js';

const PATH = '/v1/kv/*key';
const NOT_FOUND: Reply = { status: 404 };
// A value is whatever a user stored, so a browser must neither guess its type nor run it.
const RAW_HEADERS = {
  'Content-Type': 'text/plain',
  'X-Content-Type-Options': 'nosniff',
  'Content-Security-Policy': 'sandbox',
};

export function kvRoutes(maxValueBytes: number, guardsLists: boolean): Route[] {
  return [
    defineQueryRoute({
      path: PATH,
      summary: 'Read a key, a tree or a list of keys',
      // Consul takes the misspelling too.
      params: {
        recurse: param.flag,
        keys: param.flag,
        raw: param.flag,
        separator: param.string,
        seperator: param.string,
      },
      query(view, { key, recurse, keys, raw, separator, seperator }) {
        if (guardsLists && (keys || recurse)) demandList(view, key);
        if (keys) return listKeys(view, key, separator ?? seperator ?? '');
        return recurse ? readTree(view, key) : readKey(view, key, raw);
      },
    }),
    defineRoute({
      method: 'PUT',
      path: PATH,
      summary: 'Write a key, or take or release its lock',
      params: { flags: param.uint64, cas: param.uint64, acquire: param.string, release: param.string },
      bodyLimit: { bytes: maxValueBytes, setting: 'limits.kv_max_value_size' },
      async handle(request, { key, flags, cas, acquire, release }) {
        const verb = chooseVerb('set', [
          ['cas', 'cas', cas],
          ['lock', 'acquire', acquire],
          ['unlock', 'release', release],
        ]);
        const operation = { verb, key, value: request.body, flags, index: cas, session: acquire ?? release };
        return { json: (await request.run(applyVerb, operation)).done };
      },
    }),
    defineRoute({
      method: 'DELETE',
      path: PATH,
      summary: 'Delete a key or a tree',
      params: { recurse: param.flag, cas: param.uint64 },
      async handle(request, { key, recurse, cas }) {
        const verb = chooseVerb('delete', [
          ['delete-cas', 'cas', cas],
          ['delete-tree', 'recurse', recurse || undefined],
        ]);
        return { json: (await request.run(applyVerb, { verb, key, index: cas })).done };
      },
    }),
  ];
}

function readKey(view: View, key: string, raw: boolean): Reply {
  if (key === '') throw new PraetorError('invalid_argument', 'Missing key name');
  const entry = view.get(Entry, key);
  if (!entry) return NOT_FOUND;
  return raw ? { body: entry.data.value, headers: RAW_HEADERS } : { json: [entryJson(entry.id, entry.data, entry)] };
}

function readTree(view: View, prefix: string): Reply {
  const entries = view.list(Entry, { prefix });
  return entries.length > 0 ? { json: entries.map((entry) => entryJson(entry.id, entry.data, entry)) } : NOT_FOUND;
}

function listKeys(view: View, prefix: string, separator: string): Reply {
  const keys: string[] = [];
  for (const { id } of view.list(Entry, { prefix })) {
    const cut = separator === '' ? -1 : id.name.indexOf(separator, prefix.length);
    const key = cut < 0 ? id.name : id.name.slice(0, cut + separator.length);
    if (key !== keys.at(-1)) keys.push(key);
  }
  return keys.length > 0 || prefix === '' ? { json: keys } : NOT_FOUND;
}

/** The verb of the one parameter that was given, if any was. */
function chooseVerb(plain: string, choices: readonly [verb: string, parameter: string, value: unknown][]): string {
  const given = choices.filter(([, , value]) => value !== undefined);
  if (given.length > 1) {
    throw new PraetorError(
      'invalid_argument',
      `Conflicting flags: ${given.map(([, name]) => `?${name}`).join(' and ')}`,
    );
  }
  return given[0]?.[0] ?? plain;
}
