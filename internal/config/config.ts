import { isIPv6 } from 'node:net';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { create } from '@bufbuild/protobuf';
import { type Autopilot, AutopilotSchema } from '../../gen/praetor/operator/v1/operator_pb.js';
import type { ClusterConfig } from '../cluster/config.js';
import type { DnsConfig } from '../dns/config.js';
import type { Restrictions } from '../filters/restrict.js';
import type { GatewayOptions } from '../gateway/gateway.js';
import type { GossipConfig } from '../gossip/gossip.js';
import type { Layer } from '../lib/config/layers.js';
import type { Warn } from '../lib/config/setting.js';
import { invalid } from '../lib/errors.js';
import type { Rotation } from '../lib/files/rotating-file.js';
import { isAnyAddress } from '../lib/net/address.js';
import type { LogConfig } from '../lib/telemetry/log-output.js';
import type { KvConfig } from '../modules/kv/index.js';
import type { SnapshotSchedule } from '../modules/snapshot-schedule/index.js';
import type { MetricFilter } from '../telemetry/naming.js';
import type { TelemetryConfig } from '../telemetry/publisher.js';
import type { ConsoleConfig } from '../ui/route.js';
import { type AclSettings, aclOf, tokensOf } from './acl.js';
import { type Machine, thisMachine } from './addresses.js';
import { sinksOf } from './audit.js';
import { checkCustomLog, clusterOf, defaultBind, hasExternalEtcdSettings, managedClusterOf } from './cluster.js';
import { checksOf, definitionsOf } from './discovery.js';
import { dnsOf } from './dns.js';
import { gossipOf } from './gossip.js';
import { type Limits, limitsOf, txnBytesOf } from './limits.js';
import type { Definitions } from './local-definitions.js';
import { type MeshConfig, meshOf } from './mesh.js';
import { type Ports, portsOf } from './ports.js';
import { hasPostgresSettings, usesPostgres } from './postgres.js';
import { type Settings, settingsOn } from './settings.js';
import { logSinksOf, metricFilterOf, telemetryOf } from './telemetry.js';
import { type AutoEncrypt, autoEncryptOf, type TlsConfig, tlsOf } from './tls.js';
import type { Watch } from './watch-plan.js';

const MAX_META_PAIRS = 64;

/** 'dev' and 'embedded' imply a single server. 'dev' never uses a data directory, and 'embedded' needs none. */
type Mode = 'agent' | 'dev' | 'embedded';

/** The configuration, checked, with every default filled in. */
export interface Config extends Ports {
  readonly role: 'single-server' | 'cluster-server' | 'client';
  readonly datacenter: string;
  /** The datacenter that owns the ACLs, namespaces and config entries of all datacenters. */
  readonly primaryDatacenter: string;
  /** Without one, the state is in memory only. */
  readonly dataDir: string | undefined;
  readonly pidFile: string | undefined;
  readonly node: {
    readonly name: string;
    readonly id: string | undefined;
    readonly address: string;
    readonly wanAddress: string;
    readonly taggedAddresses: ReadonlyMap<string, string>;
  };
  readonly nodeMeta: ReadonlyMap<string, string>;
  readonly bind: string;
  /** How long a request waits for a leader, or for a server. */
  readonly holdMs: number;
  /** Absent on a single server and on a client agent. */
  readonly cluster: ClusterConfig | undefined;
  /** What a single server with a data directory becomes once another server joins it. */
  readonly growsInto: ClusterConfig | undefined;
  readonly gossip: { readonly lan: GossipConfig; readonly wan: GossipConfig | undefined };
  readonly autopilot: Autopilot;
  /** Whether each signal makes the agent leave the cluster before it stops. */
  readonly leavesOn: { readonly SIGTERM: boolean; readonly SIGINT: boolean };
  /** How long a server goes on answering after it has left. */
  readonly leaveDrainMs: number;
  readonly reloadsOnChange: boolean;
  readonly servesProfiles: boolean;
  readonly reportsCoordinates: boolean;
  readonly logLevel: string;
  readonly logJson: boolean | undefined;
  readonly logSinks: NonNullable<LogConfig['logSinks']>;
  readonly telemetry: TelemetryConfig;
  readonly metricFilter: MetricFilter;
  /** How long before its end a certificate from a file is reported. */
  readonly certificateWarningMs: number;
  readonly http: Pick<GatewayOptions, 'queryTimes' | 'pretty' | 'responseHeaders'> & {
    readonly usesFastPath: boolean;
    /** 0 if the catalog's reads go to the leader by default. */
    readonly discoveryMaxStaleMs: number;
    readonly maxHeaderBytes: number;
    readonly restrictions: Restrictions;
  };
  readonly limits: Limits;
  readonly tls: TlsConfig;
  readonly autoEncrypt: AutoEncrypt;
  /** The config entries to create if they are absent, in JSON. */
  readonly bootstrapEntries: readonly string[];
  readonly acl: AclSettings;
  readonly tokens: ReturnType<typeof tokensOf>;
  readonly mesh: MeshConfig;
  readonly audit: readonly Rotation[];
  readonly dns: DnsConfig;
  readonly checks: ReturnType<typeof checksOf>;
  readonly definitions: Definitions;
  readonly watches: readonly Watch[];
  readonly session: { readonly shortestTtlMs: number };
  readonly console: ConsoleConfig;
  readonly kv: KvConfig;
  readonly snapshots: SnapshotSchedule | undefined;
  readonly txn: { readonly maxOperations: number; readonly maxRequestBytes: number };
}

interface LoadOptions {
  /** The program that embeds the server gives it a `ReplicatedLog`. */
  readonly hasCustomLog?: boolean;
  readonly machine?: Machine;
}

export function loadConfig(
  layers: readonly Layer[],
  mode: Mode,
  { hasCustomLog = false, machine = thisMachine }: LoadOptions = {},
): { config: Config; warnings: string[] } {
  const warnings: string[] = [];
  const warn = (warning: string): void => void warnings.push(warning);
  const given = settingsOn(machine)(layers, '', warn);
  if (hasCustomLog) checkCustomLog(given);
  const role = hasCustomLog ? 'cluster-server' : roleOf(given, mode);
  const store = hasCustomLog ? 'custom' : usesPostgres(given, mode === 'agent') ? 'postgres' : 'etcd';
  checkStorage(given, mode, role, warn);
  if (store === 'postgres' && (given.bootstrap || given.bootstrap_expect > 0))
    warn('bootstrap and bootstrap_expect have no effect with PostgreSQL, where any one server is enough');
  const { limits } = given;
  const isServer = role !== 'client';
  const datacenter = given.datacenter.toLowerCase();
  const bind = given.bind_addr ?? defaultBind(given, role !== 'single-server', machine);
  const node = nodeOf(given, bind, machine);
  const primaryDatacenter = (given.primary_datacenter || given.acl_datacenter || datacenter).toLowerCase();
  const isSecondary = primaryDatacenter !== datacenter;
  const autoEncrypt = autoEncryptOf(given, isServer);
  const tls = tlsOf(given, isServer, node.name, warn);
  const listeners = portsOf(
    given,
    tls,
    {
      isServer,
      isEmbedded: mode === 'embedded',
      isSingleServer: role === 'single-server',
    },
    warn,
  );
  const { ports } = listeners;
  const { lan, wan } = ports;
  if (isSecondary && isServer && wan < 0)
    throw invalid('a server outside the primary_datacenter needs ports.serf_wan, to find that one');
  const takesEntries = isServer && !isSecondary;
  if (!takesEntries && given.config_entries.bootstrap.length > 0)
    warn('config_entries.bootstrap has an effect only on the servers of the primary datacenter');
  const acl = aclOf(given, isSecondary, warn);
  if (
    given.enable_script_checks &&
    acl.defaultPolicy === 'allow' &&
    given.http_config.allow_write_http_from.length === 0
  )
    warn(
      'enable_script_checks lets whoever reaches the HTTP port run commands: use enable_local_script_checks, or default deny',
    );
  const config: Config = {
    role,
    cluster: role === 'cluster-server' ? clusterOf(given, bind, ports.server, store) : undefined,
    growsInto: mayGrow(given, mode, role) ? managedClusterOf(given, bind, ports.server, 0) : undefined,
    gossip: {
      lan: gossipOf(given, 'lan', bind, node.address, lan),
      wan: wan < 0 ? undefined : gossipOf(given, 'wan', bind, node.wanAddress, wan),
    },
    autopilot: autopilotOf(given.autopilot),
    leavesOn: { SIGTERM: given.leave_on_terminate ?? !isServer, SIGINT: !(given.skip_leave_on_interrupt ?? isServer) },
    leaveDrainMs: isServer ? given.performance.leave_drain_time : 0,
    reloadsOnChange: given.auto_reload_config,
    servesProfiles: given.enable_debug,
    reportsCoordinates: !given.disable_coordinates,
    datacenter,
    primaryDatacenter,
    dataDir: (mode !== 'dev' && given.data_dir) || undefined,
    pidFile: given.pid_file || undefined,
    node,
    nodeMeta: given.node_meta,
    bind,
    ...listeners,
    holdMs: given.performance.rpc_hold_timeout,
    logLevel: given.log_level,
    logJson: given.log_json,
    logSinks: logSinksOf(given, warn),
    telemetry: telemetryOf(given, warn),
    metricFilter: metricFilterOf(given, warn),
    certificateWarningMs: given.telemetry.certificate_warning_time,
    http: httpOf(given, mode),
    limits: limitsOf(limits, isServer, warn),
    tls,
    autoEncrypt,
    bootstrapEntries: takesEntries ? given.config_entries.bootstrap : [],
    acl,
    mesh: meshOf(given, acl.defaultPolicy),
    tokens: tokensOf(given),
    audit: sinksOf(given.audit),
    dns: dnsOf(given, datacenter),
    checks: checksOf(given),
    definitions: definitionsOf(given, isServer, warn),
    watches: given.watches,
    session: { shortestTtlMs: given.session_ttl_min },
    console: {
      isEnabled: given.ui_config.enabled ?? given.ui,
      path: given.ui_config.content_path.replace(/^\/?(.*?)\/?$/, '/$1/'),
    },
    kv: kvOf(given, mode, isServer, warn),
    snapshots: scheduleOf(given, isServer),
    txn: { maxOperations: limits.txn_max_ops, maxRequestBytes: txnBytesOf(limits) },
  };
  return { config, warnings };
}

function checkStorage(given: Settings, mode: Mode, role: Config['role'], warn: Warn): void {
  if (mode === 'agent' && !given.data_dir) throw invalid('data_dir is required: set it, or give -data-dir or -dev');
  if (mode === 'dev' && given.data_dir) warn('data_dir has no effect with -dev, which keeps the state in memory only');
  if (role === 'cluster-server' && (mode === 'dev' || !given.data_dir))
    throw invalid('a server of a cluster needs a data_dir, and cannot run with -dev');
  if (role === 'client' && hasPostgresSettings(given)) warn('storage.postgres has no effect on a client agent');
  const hasEtcdSettings = Object.values(given.storage.etcd).some((value) =>
    Array.isArray(value) ? value.length > 0 : value !== undefined,
  );
  if (mayGrow(given, mode, role) ? hasExternalEtcdSettings(given) : role !== 'cluster-server' && hasEtcdSettings)
    warn(`storage.etcd has no effect on a ${role === 'client' ? 'client agent' : 'single server'}`);
}

function mayGrow({ data_dir: dataDir }: Settings, mode: Mode, role: Config['role']): boolean {
  return role === 'single-server' && mode !== 'dev' && Boolean(dataDir);
}

function kvOf({ kv, limits }: Settings, mode: Mode, isServer: boolean, warn: Warn): KvConfig {
  if (kv.history && !isServer) warn('kv.history has no effect on a client agent');
  return {
    maxValueBytes: limits.kv_max_value_size,
    history: {
      versions: kv.history ?? (mode === 'dev' ? 10 : 0),
      maxAgeMs: kv.history_max_age,
      maxBytes: kv.history_max_bytes,
    },
  };
}

function scheduleOf({ snapshots, data_dir: dataDir }: Settings, isServer: boolean): SnapshotSchedule | undefined {
  const { interval: intervalMs, retain = 24, directory = dataDir && join(dataDir, 'snapshots') } = snapshots;
  if (Object.values(snapshots).every((value) => value === undefined)) return undefined;
  if (!isServer) throw invalid('snapshots are taken by servers, and this is a client agent');
  if (!intervalMs || !directory) throw invalid('snapshots needs an interval, and a directory or a data_dir');
  return { intervalMs, retain, directory };
}

function httpOf(given: Settings, mode: Mode): Config['http'] {
  const { http_config: http } = given;
  return {
    responseHeaders: new Map([
      ...http.response_headers,
      ...(given.translate_wan_addrs ? [['X-Consul-Translate-Addresses', 'true'] as const] : []),
    ]),
    usesFastPath: http.fast_path,
    discoveryMaxStaleMs: given.discovery_max_stale,
    restrictions: {
      blockEndpoints: http.block_endpoints,
      allowWriteFrom: http.allow_write_http_from,
    },
    queryTimes: { defaultMs: given.default_query_time, maxMs: given.max_query_time },
    pretty: mode === 'dev',
    maxHeaderBytes: http.max_header_bytes,
  };
}

function roleOf(given: Settings, mode: Mode): Config['role'] {
  const { server, bootstrap, bootstrap_expect: expected, storage, retry_join: join } = given;
  if (bootstrap && expected > 1) throw invalid('bootstrap and a bootstrap_expect above 1 cannot both be set');
  const isServer = server ?? mode !== 'agent';
  if (!isServer) {
    if (bootstrap || expected > 0) throw invalid('bootstrap and bootstrap_expect need server = true, or -server');
    return 'client';
  }
  if (storage.etcd.endpoints.length > 0 || usesPostgres(given, mode === 'agent')) return 'cluster-server';
  const joins = mode === 'embedded' && join.length > 0;
  const isSingleByDefault = mode !== 'agent' && expected === 0 && !joins;
  return bootstrap || expected === 1 || isSingleByDefault ? 'single-server' : 'cluster-server';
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

function nodeOf(given: Settings, bound: string, machine: Machine): Config['node'] {
  const address =
    given.advertise_addr ?? (isAnyAddress(bound) ? machine.soleAddress(isIPv6(bound) ? 'IPv6' : 'IPv4') : bound);
  const wanAddress = given.advertise_addr_wan ?? address;
  if (isAnyAddress(address) || isAnyAddress(wanAddress)) throw invalid('an advertised address cannot be 0.0.0.0 or ::');
  if (given.node_meta.size > MAX_META_PAIRS) throw invalid(`node_meta has more than ${MAX_META_PAIRS} keys`);
  const otherFamilies = Object.entries({
    lan_ipv4: given.advertise_addr_ipv4,
    lan_ipv6: given.advertise_addr_ipv6,
    wan_ipv4: given.advertise_addr_wan_ipv4,
    wan_ipv6: given.advertise_addr_wan_ipv6,
  }).flatMap(([tag, each]) => (each ? [[tag, each] as const] : []));
  return {
    name: given.node_name?.trim() || hostname(),
    id: given.node_id || undefined,
    address,
    wanAddress,
    taggedAddresses: new Map([...otherFamilies, ...given.tagged_addresses]),
  };
}
