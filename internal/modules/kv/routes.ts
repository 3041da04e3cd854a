import type { Outcome } from '../../../gen/praetor/kv/v1/commands_pb.js';
import {
  defineQueryRoute,
  defineRoute,
  PraetorError,
  param,
  type Reply,
  type Route,
  type View,
} from '../../../sdk/authoring.js';
import { invalid } from '../../lib/errors.js';
import { shownNamespace } from '../../lib/json/namespace.js';
import { Entry } from './entry.js';
import { ifLive } from './expiry.js';
import { type HistoryLimits, historyJson } from './history.js';
import { jsonOf, listPage, listWhole } from './listing.js';
import { applyVerb } from './verbs.js';

const PATH = '/v1/kv/*key';
const NOT_FOUND: Reply = { status: 404 };
// A value is whatever a user stored, so a browser must neither guess its type nor run it.
const RAW_HEADERS = {
  'Content-Type': 'text/plain',
  'X-Content-Type-Options': 'nosniff',
  'Content-Security-Policy': 'sandbox',
};

export interface KvConfig {
  readonly maxValueBytes: number;
  readonly history: HistoryLimits;
}

export function kvRoutes({ maxValueBytes, history: limits }: KvConfig): Route[] {
  return [
    defineQueryRoute({
      path: PATH,
      summary: 'Read a key, its history, a tree or a list of keys',
      // Consul takes the misspelling too.
      params: {
        recurse: param.flag,
        keys: param.flag,
        raw: param.flag,
        separator: param.string,
        seperator: param.string,
        limit: param.uint64,
        cursor: param.string,
        history: param.flag,
      },
      query(view, { key, recurse, keys, raw, separator, seperator, limit, cursor, history }) {
        const isPaged = limit !== undefined || cursor !== undefined;
        if (history && (keys || recurse || raw || isPaged))
          throw invalid('?history cannot be combined with ?recurse, ?keys, ?raw or ?limit');
        if (history) return readHistory(view, key, limits);
        if (isPaged && !keys && !recurse) throw invalid('?limit and ?cursor need ?recurse or ?keys');
        if (!keys && !recurse) return readKey(view, key, raw);
        view.authorizeList(Entry, { prefix: key });
        const listing = { prefix: key, separator: keys ? (separator ?? seperator ?? '') : undefined };
        return { steps: isPaged ? listPage(view, listing, limit, cursor) : listWhole(view, listing) };
      },
      stream(_, { key, keys, raw, history, limit, cursor }) {
        if (keys || raw || history || limit !== undefined || cursor)
          throw invalid('?stream follows the entries under a prefix, and takes no ?keys, ?raw, ?history or ?limit');
        return {
          type: Entry,
          prefix: key,
          ignoresStatus: true,
          render: jsonOf,
          renderDeleted: ({ id }) => ({ Key: id.name, Namespace: shownNamespace(id) }),
        };
      },
    }),
    defineRoute({
      method: 'PUT',
      path: PATH,
      summary: 'Write a key, or take or release its lock',
      params: { flags: param.uint64, cas: param.uint64, acquire: param.string, release: param.string, ttl },
      bodyLimit: { bytes: maxValueBytes, setting: 'limits.kv_max_value_size' },
      async handle(request, { key, flags, cas, acquire, release, ttl: given }) {
        const verb = chooseVerb('set', [
          ['cas', 'cas', cas],
          ['lock', 'acquire', acquire],
          ['unlock', 'release', release],
        ]);
        const expiry = given === 'keep' ? { keepsExpiration: true } : { ttlMs: given };
        const operation = { verb, key, value: request.body, flags, index: cas, session: acquire ?? release, ...expiry };
        return replyOf(await request.run(applyVerb, operation));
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
        if (recurse) request.audit({ subjects: ['recurse'] });
        return replyOf(await request.run(applyVerb, { verb, key, index: cas }));
      },
    }),
  ];
}

function readKey(view: View, key: string, raw: boolean): Reply {
  if (key === '') throw new PraetorError('invalid_argument', 'Missing key name');
  const entry = ifLive(view, view.get(Entry, key));
  if (!entry) return NOT_FOUND;
  return raw ? { body: entry.data.value, headers: RAW_HEADERS } : { json: [jsonOf(entry)] };
}

function readHistory(view: View, key: string, limits: HistoryLimits): Reply {
  if (key === '') throw invalid('Missing key name');
  view.authorize(Entry, key, 'read');
  if (limits.versions === 0) throw invalid('this server keeps no history: set kv { history = 10 }');
  const json = historyJson(view, key, limits);
  return json.length > 0 ? { json } : NOT_FOUND;
}

function ttl(text: string | undefined): number | 'keep' | undefined {
  if (text === 'keep') return text;
  const ms = param.duration(text, []);
  if (ms !== undefined && !(ms > 0)) throw new Error('it must be longer than zero');
  return ms;
}

function replyOf({ done, index }: Outcome): Reply {
  return { json: done, headers: { 'X-Consul-Index': String(index) } };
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
