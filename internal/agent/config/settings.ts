// Every configuration key, with its type and default. docs/configuration.md describes them.
import { matchNetworks } from '../../lib/address.js';
import { isUuid } from '../../lib/uuid.js';
import { parseAddress, parseAddresses } from './addresses.js';
import {
  consulOnly,
  consulOnlyAddresses,
  consulOnlyHttpConfig,
  consulOnlyLimits,
  consulOnlyPorts,
} from './consul-only.js';
import { block, boolean, checked, duration, integer, list, map, matching, one, string } from './setting.js';

const KIB = 1024;

const port = integer(-1, 65_535);
const address = checked('is invalid', parseAddress);
const addresses = checked('is invalid', (text) => (text.trim() === '' ? [] : parseAddresses(text)));
const network = checked('is invalid', (cidr) => matchNetworks([cidr]) && cidr);
const headerName = matching(
  /^(?!(content-(length|encoding)|transfer-encoding)$)[\w!#$%&'*+.^`|~-]+$/i,
  'the name of an HTTP header, and not one that frames the body',
);
const metaKey = matching(
  /^(?!consul-)[\w-]{1,128}$/,
  '1 to 128 letters, digits, hyphens and underscores, and not start with "consul-"',
);

function nodeId(value: unknown): string {
  if (value !== '' && !isUuid(string(value))) throw new Error('must be a UUID');
  return string(value).toLowerCase();
}

function logLevel(value: unknown): string {
  const level = matching(
    /^(trace|debug|info|warn|warning|err|error)$/i,
    'trace, debug, info, warn or error',
  )(value).toLowerCase();
  return { err: 'error', warning: 'warn' }[level] ?? level;
}

export const settings = block({
  datacenter: one(matching(/^[\w-]+$/, 'letters, digits, hyphens and underscores'), 'dc1'),
  node_name: one(matching(/^[^"\p{Cc}]*$/u, 'free of double quotes and control characters')),
  node_id: one(nodeId),
  node_meta: map(metaKey, matching(/^.{0,512}$/s, 'at most 512 characters')),

  server: one(boolean),
  bootstrap: one(boolean, false),
  bootstrap_expect: one(integer(0), 0),
  data_dir: one(string),
  pid_file: one(string),

  bind_addr: one(address, '127.0.0.1'),
  advertise_addr: one(address),
  advertise_addr_wan: one(address),
  client_addr: one(addresses, ['127.0.0.1']),
  addresses: block({ http: one(addresses), grpc: one(addresses), ...consulOnlyAddresses }),
  ports: block({
    http: one(port, 8500),
    grpc: one(port, 8502),
    server: one(integer(1, 65_535), 8300),
    ...consulOnlyPorts,
  }),

  log_level: one(logLevel, 'info'),
  log_json: one(boolean),

  default_query_time: one(duration, 5 * 60_000),
  max_query_time: one(duration, 10 * 60_000),
  http_config: block({
    response_headers: map(headerName, matching(/^[\t\x20-\x7e]*$/, 'printable ASCII')),
    block_endpoints: list(matching(/^\//, 'a path that starts with "/"')),
    allow_write_http_from: list(network),
    max_header_bytes: one(integer(KIB), KIB * KIB),
    ...consulOnlyHttpConfig,
  }),
  limits: block({
    kv_max_value_size: one(integer(1), 512 * KIB),
    txn_max_req_len: one(integer(1), 512 * KIB),
    txn_max_ops: one(integer(1), 128),
    http_max_conns_per_client: one(integer(-1), 0),
    ...consulOnlyLimits,
  }),

  ...consulOnly,
});

export type Settings = ReturnType<typeof settings>;
