import { isIPv6 } from 'node:net';
import { hostname } from 'node:os';
import { create } from '@bufbuild/protobuf';
import { type Autopilot, AutopilotSchema } from '../../../gen/praetor/operator/v1/operator_pb.js';
import type { ClusterConfig } from '../../cluster/config.js';
import type { GatewayOptions } from '../../gateway/gateway.js';
import type { HttpLimits } from '../../gateway/http-server.js';
import type { GossipConfig } from '../../gossip/gossip.js';
import { isAnyAddress } from '../../lib/address.js';
import { invalid } from '../../lib/errors.js';
import { soleAddress } from './addresses.js';
import { clusterOf, defaultBind } from './cluster.js';
import { gossipOf } from './gossip.js';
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
  /** Absent on a lone server. */
  readonly cluster: ClusterConfig | undefined;
  readonly gossip: { readonly lan: GossipConfig; readonly wan: GossipConfig | undefined };
  readonly autopilot: Autopilot;
  /** Whether each signal makes the agent leave the cluster before it stops. */
  readonly leavesOn: { readonly SIGTERM: boolean; readonly SIGINT: boolean };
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
  const role = roleOf(given, mode);
  const isClustered = role === 'cluster-server';
  if (isClustered && (mode === 'dev' || !given.data_dir))
    throw invalid('a server of a cluster needs a data_dir, and cannot run with -dev');
  if (
    role === 'lone-server' &&
    Object.values(given.storage.etcd).some((value) => value !== undefined && !Array.isArray(value))
  ) {
    warnings.push('storage.etcd has no effect on a lone server');
  }
  const bind = given.bind_addr ?? defaultBind(given, isClustered);
  const node = nodeOf(given, bind);
  // A lone server inside another program has nobody to gossip with, and should take no well-known port for it.
  const [lanPort, wanPort] =
    mode === 'embedded' && !isClustered
      ? [ports.serf_lan ?? 0, ports.serf_wan ?? -1]
      : [ports.serf_lan ?? 8301, ports.serf_wan ?? 8302];
  if (wanPort < 0 && given.retry_join_wan.length + given.start_join_wan.length > 0)
    throw invalid('joining a WAN pool needs ports.serf_wan');
  const config: Config = {
    role,
    cluster: isClustered ? clusterOf(given, bind) : undefined,
    gossip: {
      lan: gossipOf(given, 'lan', bind, node.address, lanPort),
      wan: wanPort < 0 ? undefined : gossipOf(given, 'wan', bind, node.wanAddress, wanPort),
    },
    autopilot: autopilotOf(given.autopilot),
    leavesOn: { SIGTERM: given.leave_on_terminate, SIGINT: !given.skip_leave_on_interrupt },
    datacenter: given.datacenter.toLowerCase(),
    dataDir: (mode !== 'dev' && given.data_dir) || undefined,
    pidFile: given.pid_file || undefined,
    node,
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

function roleOf(
  { server, bootstrap, bootstrap_expect: expected, storage, retry_join: join }: Settings,
  mode: Mode,
): Config['role'] {
  if (bootstrap && expected > 1) throw invalid('bootstrap and a bootstrap_expect above 1 cannot both be set');
  if (!(server ?? mode !== 'agent')) {
    if (bootstrap || expected > 0) throw invalid('bootstrap and bootstrap_expect need server = true, or -server');
    return 'client';
  }
  if (storage.etcd.endpoints.length > 0) return 'cluster-server';
  const joins = mode === 'embedded' && join.length > 0;
  return bootstrap || expected === 1 || (mode !== 'agent' && expected === 0 && !joins)
    ? 'lone-server'
    : 'cluster-server';
}

function autopilotOf(given: Settings['autopilot']): Autopilot {
  return create(AutopilotSchema, {
    cleanupDeadServers: given.cleanup_dead_servers,
    lastContactThresholdMs: given.last_contact_threshold,
    maxTrailingLogs: given.max_trailing_logs,
    minQuorum: given.min_quorum,
    serverStabilizationTimeMs: given.server_stabilization_time,
  });
}

function nodeOf(given: Settings, bound: string): Config['node'] {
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
