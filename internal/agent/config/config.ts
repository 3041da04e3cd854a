import { isIPv6 } from 'node:net';
import { hostname } from 'node:os';
import type { GatewayOptions } from '../../gateway/gateway.js';
import type { HttpLimits } from '../../gateway/http-server.js';
import { invalid } from '../../lib/errors.js';
import { isAnyAddress, soleAddress } from './addresses.js';
import type { Layer } from './layers.js';
import { type Settings, settings } from './settings.js';

const MAX_META_PAIRS = 64;

/** 'dev' and 'embedded' imply a lone server. 'dev' never uses a data directory, and 'embedded' needs none. */
export type Mode = 'agent' | 'dev' | 'embedded';

/** The configuration, checked, with every default filled in. */
export interface Config {
  readonly role: 'lone-server' | 'cluster-server' | 'client';
  readonly datacenter: string;
  /** Without one, the state is in memory only. */
  readonly dataDir: string | undefined;
  readonly pidFile: string | undefined;
  readonly node: {
    readonly name: string;
    readonly id: string | undefined;
    readonly address: string;
    readonly wanAddress: string;
    readonly meta: ReadonlyMap<string, string>;
  };
  /** A door that is switched off has no hosts. */
  readonly hosts: { readonly http: readonly string[]; readonly grpc: readonly string[] };
  readonly ports: { readonly http: number; readonly grpc: number; readonly server: number };
  readonly log: { readonly level: string; readonly json: boolean | undefined };
  readonly http: Pick<GatewayOptions, 'policy' | 'queryTimes' | 'pretty'> & HttpLimits;
  readonly kv: { readonly maxValueBytes: number };
  readonly txn: { readonly maxOperations: number; readonly maxRequestBytes: number };
}

export function loadConfig(layers: readonly Layer[], mode: Mode): { config: Config; warnings: string[] } {
  const warnings: string[] = [];
  const given = settings(layers, '', (warning) => warnings.push(warning));
  const { ports, limits, http_config: http } = given;
  if (mode === 'agent' && !given.data_dir) throw invalid('data_dir is required: set it, or give -data-dir or -dev');
  if (mode === 'dev' && given.data_dir)
    warnings.push('data_dir has no effect with -dev, which keeps the state in memory only');
  const hostsOf = (door: 'http' | 'grpc'): string[] =>
    ports[door] < 0 ? [] : (given.addresses[door] ?? given.client_addr);
  if (ports.http > 0 && ports.http === ports.grpc && hostsOf('http').some((host) => hostsOf('grpc').includes(host))) {
    throw invalid(`ports.http and ports.grpc are both ${ports.http}`);
  }
  const config: Config = {
    role: roleOf(given, mode),
    datacenter: given.datacenter.toLowerCase(),
    dataDir: (mode !== 'dev' && given.data_dir) || undefined,
    pidFile: given.pid_file || undefined,
    node: nodeOf(given),
    hosts: { http: hostsOf('http'), grpc: hostsOf('grpc') },
    ports,
    log: { level: given.log_level, json: given.log_json },
    http: {
      policy: {
        responseHeaders: http.response_headers,
        blockEndpoints: http.block_endpoints,
        allowWriteFrom: http.allow_write_http_from,
      },
      queryTimes: { defaultMs: given.default_query_time, maxMs: given.max_query_time },
      pretty: mode === 'dev',
      maxHeaderBytes: http.max_header_bytes,
      maxConnectionsPerClient: limits.http_max_conns_per_client,
    },
    kv: { maxValueBytes: limits.kv_max_value_size },
    // As in Consul, raising the limit on values raises the one on transactions with it.
    txn: {
      maxOperations: limits.txn_max_ops,
      maxRequestBytes: Math.max(limits.txn_max_req_len, limits.kv_max_value_size),
    },
  };
  return { config, warnings };
}

function roleOf({ server, bootstrap, bootstrap_expect: expected }: Settings, mode: Mode): Config['role'] {
  if (bootstrap && expected > 1) throw invalid('bootstrap and a bootstrap_expect above 1 cannot both be set');
  if (!(server ?? mode !== 'agent')) {
    if (bootstrap || expected > 0) throw invalid('bootstrap and bootstrap_expect need server = true, or -server');
    return 'client';
  }
  return bootstrap || expected === 1 || (mode !== 'agent' && expected === 0) ? 'lone-server' : 'cluster-server';
}

function nodeOf(given: Settings): Config['node'] {
  const bound = given.bind_addr;
  const address = given.advertise_addr ?? (isAnyAddress(bound) ? soleAddress(isIPv6(bound) ? 'IPv6' : 'IPv4') : bound);
  const wanAddress = given.advertise_addr_wan ?? address;
  if (isAnyAddress(address) || isAnyAddress(wanAddress)) throw invalid('an advertised address cannot be 0.0.0.0 or ::');
  if (given.node_meta.size > MAX_META_PAIRS) throw invalid(`node_meta has more than ${MAX_META_PAIRS} keys`);
  return {
    name: given.node_name?.trim() || hostname(),
    id: given.node_id || undefined,
    address,
    wanAddress,
    meta: given.node_meta,
  };
}
