// A query of cloud auto-join: "provider=aws tag_key=role tag_value=server". It may hold secrets, so no error quotes a
// value.
import { invalid, quote } from '../errors.js';
import { compilePattern } from '../text/regexp.js';
import { suggest } from '../text/suggest.js';

const KEYS = {
  aws: [
    'region',
    'tag_key',
    'tag_value',
    'addr_type',
    'access_key_id',
    'secret_access_key',
    'session_token',
    'service',
    'ecs_cluster',
    'ecs_family',
    'endpoint',
  ],
  azure: [
    'tenant_id',
    'client_id',
    'secret_access_key',
    'subscription_id',
    'tag_name',
    'tag_key',
    'tag_value',
    'resource_group',
    'vm_scale_set',
  ],
  gce: ['project_name', 'tag_value', 'zone_pattern', 'credentials_file'],
  k8s: ['kubeconfig', 'namespace', 'label_selector', 'field_selector', 'host_network'],
} as const;

export type Provider = keyof typeof KEYS;
export type Query<P extends Provider> = { readonly provider: P } & {
  readonly [key in (typeof KEYS)[P][number]]?: string;
};
export type CloudQuery = { [P in Provider]: Query<P> }[Provider];

const PAIR = /\s*(\w+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|'([^']*)'|([^\s"]\S*)|$)(?=\s|$)/gy;

export function isCloudQuery(text: string): boolean {
  return /(^|\s)provider\s*=/.test(text);
}

export function parseCloudQuery(text: string): CloudQuery {
  const { provider = '', ...given } = pairsOf(text.trim());
  if (!Object.hasOwn(KEYS, provider))
    throw invalid(`Praetor has cloud auto-join for ${Object.keys(KEYS).join(', ')}, and not for ${quote(provider)}`);
  const known: readonly string[] = KEYS[provider as Provider];
  const stray = Object.keys(given).find((key) => !known.includes(key));
  if (stray) throw invalid(`provider=${provider} takes no ${stray}${suggest(stray, known)}`);
  const query = { ...given, provider } as CloudQuery;
  const problem = problemOf(query);
  if (problem) throw invalid(`provider=${provider} ${problem}`);
  return query;
}

function pairsOf(text: string): Record<string, string | undefined> {
  const pairs = new Map<string, string>();
  let end = 0;
  for (const { 0: whole, 1: key = '', 2: escaped, 3: literal, 4: bare } of text.matchAll(PAIR)) {
    if (pairs.has(key)) throw invalid(`${key} is given twice`);
    pairs.set(key, escaped?.replace(/\\(.)/g, '$1') ?? literal ?? bare ?? '');
    end += whole.length;
  }
  if (end < text.length)
    throw invalid(`expected KEY=VALUE at character ${end + 1}: a value with a space goes in double quotes`);
  return Object.fromEntries(pairs);
}

function problemOf(query: CloudQuery): string | undefined {
  const checks = checksOf(query);
  return checks.find(([holds]) => !holds)?.[1];
}

function checksOf(query: CloudQuery): [holds: unknown, problem: string][] {
  if (query.provider === 'gce') {
    if (query.zone_pattern) compilePattern(query.zone_pattern);
    return [[query.tag_value, 'needs tag_value']];
  }
  if (query.provider === 'k8s')
    return [
      [/^[a-z\d-]*$/.test(query.namespace ?? ''), 'takes the name of one namespace'],
      [/^(|1|0|t|f|true|false)$/i.test(query.host_network ?? ''), 'takes host_network=true or host_network=false'],
    ];
  if (query.provider === 'azure') {
    const [byTag, byScaleSet] = [
      [query.tag_name ?? query.tag_key, query.tag_value],
      [query.resource_group, query.vm_scale_set],
    ];
    const isOne = (one: typeof byTag, other: typeof byTag): boolean => one.every(Boolean) && !other.some(Boolean);
    return [
      [
        isOne(byTag, byScaleSet) || isOne(byScaleSet, byTag),
        'needs either tag_name and tag_value, or resource_group and vm_scale_set',
      ],
    ];
  }
  const { service = 'ec2', addr_type: type = 'private_v4' } = query;
  return [
    [query.tag_key && query.tag_value, 'needs tag_key and tag_value'],
    [['ec2', 'ecs'].includes(service), 'takes service=ec2 or service=ecs'],
    [['private_v4', 'public_v4', 'public_v6'].includes(type), 'takes addr_type=private_v4, public_v4 or public_v6'],
    [service === 'ec2' || type === 'private_v4', 'has only private_v4 addresses for service=ecs'],
    [
      service === 'ecs' || !(query.ecs_cluster || query.ecs_family),
      'takes ecs_cluster and ecs_family only with service=ecs',
    ],
    [
      Boolean(query.access_key_id) === Boolean(query.secret_access_key),
      'needs access_key_id and secret_access_key together',
    ],
    [!query.endpoint || URL.canParse(query.endpoint), 'takes a URL as its endpoint'],
  ];
}
