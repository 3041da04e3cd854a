// What a watch looks at, from the configuration or from the flags of `praetor watch`.
import { invalid, quote } from '../lib/errors.js';
import { isJsonArray } from '../lib/json/exact.js';
import { converted, type Decoded, type Shape, shape } from '../lib/json/shape.js';
import { inShell } from '../lib/process/program.js';

const { string, boolean, list, map, optional, object } = shape;

const HTTP_HANDLER_TIMEOUT_MS = 10_000;

/** A blocking query of /v1. */
export interface View {
  readonly type: string;
  /** Not yet escaped. */
  readonly path: string;
  readonly params: Readonly<Record<string, string | boolean | readonly string[] | undefined>>;
}

export type Handler =
  | { readonly kind: 'script'; readonly args: readonly string[] }
  | {
      readonly kind: 'http';
      readonly url: string;
      readonly method: string;
      readonly headers: Readonly<Record<string, readonly string[]>>;
      readonly timeoutMs: number;
      readonly tls: { readonly rejectUnauthorized: boolean };
    };

export interface Watch {
  readonly view: View;
  readonly token: string;
  readonly handler: Handler;
}

const oneOrMore: Shape<string[]> = (value, path) =>
  isJsonArray(value) ? list(string)(value, path) : [string(value, path)];

const viewFields = {
  type: string,
  datacenter: string,
  namespace: optional(string),
  stale: optional(boolean),
  key: optional(string),
  prefix: optional(string),
  service: optional(string),
  tag: optional(oneOrMore),
  passingonly: optional(boolean),
  state: optional(string),
  name: optional(string),
  filter: optional(string),
};

type ViewSettings = Decoded<typeof viewFields>;
type Parameter = Exclude<keyof ViewSettings, 'type' | 'datacenter' | 'namespace' | 'stale'>;

interface Kind {
  /** The parameters that it takes. */
  readonly takes: readonly Parameter[];
  readonly needs?: Parameter;
  query(given: ViewSettings): [path: string, params?: View['params']];
}

const KINDS: Readonly<Record<string, Kind>> = {
  key: { takes: ['key'], needs: 'key', query: ({ key = '' }) => [`/v1/kv/${key.replace(/^\//, '')}`] },
  keyprefix: {
    takes: ['prefix'],
    needs: 'prefix',
    query: ({ prefix = '' }) => [`/v1/kv/${prefix.replace(/^\//, '')}`, { recurse: true }],
  },
  services: { takes: ['filter'], query: () => ['/v1/catalog/services'] },
  nodes: { takes: ['filter'], query: () => ['/v1/catalog/nodes'] },
  service: {
    takes: ['service', 'tag', 'passingonly', 'filter'],
    needs: 'service',
    query: ({ service, tag, passingonly }) => [`/v1/health/service/${service}`, { tag, passing: passingonly }],
  },
  checks: {
    takes: ['service', 'state', 'filter'],
    query({ service, state }) {
      if (service && state) throw invalid('a checks watch takes either a service or a state, not both');
      return [service ? `/v1/health/checks/${service}` : `/v1/health/state/${state || 'any'}`];
    },
  },
  event: { takes: ['name'], query: ({ name }) => ['/v1/event/list', { name }] },
};

export function viewOf(given: ViewSettings): View {
  const { type, datacenter, stale, filter } = given;
  const kind = Object.hasOwn(KINDS, type) ? KINDS[type] : undefined;
  if (!kind) throw invalid(`the type of a watch is one of ${Object.keys(KINDS).join(', ')}, not ${quote(type)}`);
  const stray = Object.values(KINDS)
    .flatMap(({ takes }) => takes)
    .find((name) => given[name] !== undefined && !kind.takes.includes(name));
  if (stray) throw invalid(`a ${type} watch takes no ${stray}`);
  if (kind.needs && !given[kind.needs]) throw invalid(`a ${type} watch needs a ${kind.needs}`);
  const [path, params] = kind.query(given);
  return { type, path, params: { ...params, filter, dc: datacenter || undefined, ns: given.namespace, stale } };
}

const handlerFields = {
  handler_type: string,
  handler: optional((value, path) => (isJsonArray(value) ? list(string)(value, path) : inShell(string(value, path)))),
  args: optional(list(string)),
  http_handler_config: optional(
    object({ path: string, method: string, header: map(oneOrMore), timeout: shape.duration, tls_skip_verify: boolean }),
  ),
};

/** An entry of the setting `watches`. */
export const watchShape: Shape<Watch> = converted(
  object({ ...viewFields, ...handlerFields, token: string }),
  (given) => ({
    view: viewOf(given),
    token: given.token,
    handler: handlerOf(given),
  }),
);

function handlerOf({
  handler_type: type,
  handler,
  args,
  http_handler_config: http,
}: Decoded<typeof handlerFields>): Handler {
  if (!['', 'script', 'http'].includes(type)) throw invalid(`handler_type is "script" or "http", not ${quote(type)}`);
  if ([handler, args, http].filter(Boolean).length !== 1 || (type === 'http') !== Boolean(http))
    throw invalid(
      'a watch needs exactly one handler: args, handler, or handler_type = "http" with http_handler_config',
    );
  if (!http) {
    const command = args ?? handler ?? [];
    if (!command[0]) throw invalid('args must start with a program');
    return { kind: 'script', args: command };
  }
  if (!/^https?:/i.test(http.path) || !URL.canParse(http.path))
    throw invalid('http_handler_config.path must be an http:// or https:// URL');
  const timeoutMs = http.timeout > 0 ? http.timeout : HTTP_HANDLER_TIMEOUT_MS;
  return {
    kind: 'http',
    url: http.path,
    method: http.method || 'POST',
    headers: http.header,
    timeoutMs,
    tls: { rejectUnauthorized: !http.tls_skip_verify },
  };
}
