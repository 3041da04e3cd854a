// Which requests are passed on to Consul until the cut-over, and in what form.
import type { Exchange } from '../../gateway/exchange.js';
import { SNAPSHOT_PATH } from '../../gateway/snapshot-routes.js';
import { invalid } from '../../lib/errors.js';
import { isJsonObject, parseJson, stringifyJson } from '../../lib/json/exact.js';
import { decodeText } from '../../lib/text/decode.js';

/** Praetor has no copy of these, so reads are passed on too. A backup without the keys would be of no use. */
const HOME = /^\/v1\/(kv\/|session\/|txn$|snapshot$)/;
/** The bridge copies these from Consul, so only writes are passed on. */
const FOLLOWED =
  /^\/v1\/(acl\/(?!rules\/|templated-policy\/)|config(\/|$)|connect\/(intentions|ca\/configuration)|query(\/|$)|catalog\/(de)?register$)/;
/** Consul would ignore these without a word. */
const PRAETOR_PARAMS = ['ttl', 'history', 'limit', 'cursor', 'stream'];

export type Passing = 'home' | 'followed';

export function passingOf({ match, method, path, target, request }: Exchange): Passing | undefined {
  const namespace = target.query.get('ns') || target.query.get('namespace') || request.headers['x-consul-namespace'];
  if (!match || (namespace && namespace !== 'default' && namespace !== '*')) return undefined;
  if (HOME.test(path)) return 'home';
  // A compare-and-set on a config entry needs Consul's index of it.
  return (method !== 'GET' || path.startsWith('/v1/config/')) && FOLLOWED.test(path) ? 'followed' : undefined;
}

export function checkPassable({ method, path, target: { query } }: Exchange): void {
  if (path === SNAPSHOT_PATH && method === 'PUT')
    throw invalid(
      "until the cut-over the state is kept in Consul: restore the snapshot through one of Consul's servers",
    );
  const own = path.startsWith('/v1/kv/') && PRAETOR_PARAMS.find((name) => query.has(name));
  if (own) throw invalid(`until the cut-over the keys are kept in Consul, which has no ?${own}`);
}

/** The path and query. The token goes in a header, and Consul's free edition refuses a namespace. */
export function passedTarget({ target: { rawPath, query } }: Exchange): string {
  const names = [...query.keys()].filter((name) => !['', 'token', 'ns', 'namespace', 'partition'].includes(name));
  const pairs = names.flatMap((name) =>
    query.all(name).map((value) => [name, value].map(encodeURIComponent).join('=')),
  );
  return pairs.length > 0 ? `${rawPath}?${pairs.join('&')}` : rawPath;
}

/** A session that names no node would otherwise belong to Consul's server, and outlive the caller's host. */
export function passedBody({ path, body, origin }: Exchange): Uint8Array | string {
  if (path !== '/v1/session/create') return body;
  const json = body.length > 0 ? (parseJson(decodeText(body), 'the body') ?? {}) : {};
  if (!isJsonObject(json)) return body;
  const fields = Object.entries(json).filter(([name, value]) => value || name.toLowerCase() !== 'node');
  const hasNode = fields.some(([name]) => name.toLowerCase() === 'node');
  return hasNode ? body : stringifyJson({ ...Object.fromEntries(fields), Node: origin.node });
}
