// Every configuration key, with its type and default. docs/configuration.md describes them.

import { parseKey } from '../gossip/keyring.js';
import {
  block,
  boolean,
  checked,
  duration,
  durationOrZero,
  flatList,
  integer,
  list,
  map,
  matching,
  one,
  type Scalar,
  string,
} from '../lib/config/setting.js';
import { isCloudQuery, parseCloudQuery } from '../lib/discover/query.js';
import { joinHostPort, matchNetworks, splitHostPort } from '../lib/net/address.js';
import { isUuid } from '../lib/text/uuid.js';
import { aclSettings } from './acl.js';
import { address, addresses, last, type Machine, wordsOf } from './addresses.js';
import { auditSetting } from './audit.js';
import {
  consulOnly,
  consulOnlyAutopilot,
  consulOnlyHttpConfig,
  consulOnlyPerformance,
  consulOnlyPorts,
  consulOnlyUi,
} from './consul-only.js';
import { definitions, entryJson } from './definitions.js';
import { discoverySettings } from './discovery.js';
import { dnsSettings } from './dns.js';
import { checkedEntry } from './entry-kinds.js';
import { limitsSetting } from './limits.js';
import { meshSettings, sidecarPorts } from './mesh.js';
import { telemetrySettings } from './telemetry.js';
import { tlsSettings } from './tls.js';
import { unixSocketsSetting } from './unix-sockets.js';

const KIB = 1024;
const HOUR = 3_600_000;

const port = integer(-1, 65_535);
const network = checked('is invalid', (cidr) => matchNetworks([cidr]) && cidr);
const headerName = matching(
  /^(?!(content-(length|encoding)|transfer-encoding)$)[\w!#$%&'*+.^`|~-]+$/i,
  'the name of an HTTP header, and not one that frames the body',
);
const metaKey = matching(
  /^(?!consul-)[\w-]{1,128}$/,
  '1 to 128 letters, digits, hyphens and underscores, and not start with "consul-"',
);

function joinAddresses(machine: Machine, takesCloudQueries: boolean): Scalar<string[]> {
  return checked('is invalid', (text) => {
    if (!isCloudQuery(text)) return wordsOf(text, machine).map((word) => splitHostPort(word, 0) && word);
    if (!takesCloudQueries) throw new Error('only retry_join and retry_join_wan take cloud auto-join');
    return parseCloudQuery(text) && [text];
  });
}

const endpoint = checked('is invalid', (text) => {
  const [, scheme, rest = ''] = /^(?:(https?):\/\/)?(.*?)\/?$/.exec(text) ?? [];
  const { host, port: etcdPort } = splitHostPort(rest, 2379);
  return { scheme, address: joinHostPort(host, etcdPort) };
});

const LAN_TIMING = { probeMs: 1000, probeTimeoutMs: 500, gossipMs: 200, gossipNodes: 3, suspicionMult: 4 };
const WAN_TIMING = { probeMs: 5000, probeTimeoutMs: 3000, gossipMs: 500, gossipNodes: 4, suspicionMult: 6 };

const gossipTiming = (defaults: typeof LAN_TIMING) =>
  block({
    probe_interval: one(duration, defaults.probeMs),
    probe_timeout: one(duration, defaults.probeTimeoutMs),
    gossip_interval: one(duration, defaults.gossipMs),
    gossip_nodes: one(integer(1), defaults.gossipNodes),
    retransmit_mult: one(integer(1), 4),
    suspicion_mult: one(integer(1), defaults.suspicionMult),
  });

function nodeId(value: unknown): string {
  if (value !== '' && !isUuid(string(value))) throw new Error('must be a UUID');
  return string(value).toLowerCase();
}

const levelName = matching(/^(trace|debug|info|warn|warning|err|error)$/i, 'trace, debug, info, warn or error');

export function logLevel(value: unknown): string {
  const level = levelName(value).toLowerCase();
  return { err: 'error', warning: 'warn' }[level] ?? level;
}

function checkpointInterval(value: unknown): number {
  const ms = duration(value);
  if (ms < 100 || ms > 3_600_000) throw new Error('must be from 100ms to 1h');
  return ms;
}

export const settingsOn = (machine: Machine) =>
  block({
    datacenter: one(matching(/^[\w-]+$/, 'letters, digits, hyphens and underscores'), 'dc1'),
    node_name: one(matching(/^[^"\p{Cc}]*$/u, 'free of double quotes and control characters')),
    node_id: one(nodeId),
    node_meta: map(metaKey, matching(/^.{0,512}$/s, 'at most 512 characters')),

    server: one(boolean),
    bootstrap: one(boolean, false),
    bootstrap_expect: one(integer(0), 0),
    data_dir: one(string),
    pid_file: one(string),
    auto_reload_config: one(boolean, false),
    enable_debug: one(boolean, false),

    bind_addr: last(address(machine)),
    serf_lan: last(address(machine)),
    serf_wan: last(address(machine)),
    advertise_addr: last(address(machine)),
    advertise_addr_wan: last(address(machine)),
    advertise_addr_ipv4: last(address(machine, 'IPv4')),
    advertise_addr_ipv6: last(address(machine, 'IPv6')),
    advertise_addr_wan_ipv4: last(address(machine, 'IPv4')),
    advertise_addr_wan_ipv6: last(address(machine, 'IPv6')),
    tagged_addresses: map(string, string),
    client_addr: last(addresses(machine)),
    addresses: block({
      http: last(addresses(machine, true)),
      grpc: last(addresses(machine, true)),
      https: last(addresses(machine, true)),
      grpc_tls: last(addresses(machine, true)),
      rpc: last(addresses(machine)),
      dns: last(addresses(machine)),
    }),
    unix_sockets: unixSocketsSetting,
    ports: block({
      http: one(port, 8500),
      https: one(port, -1),
      grpc: one(port),
      grpc_tls: one(port, -1),
      rpc: one(port, -1),
      dns: one(port),
      server: one(integer(0, 65_535)),
      serf_lan: one(integer(0, 65_535)),
      serf_wan: one(port),
      ...sidecarPorts,
      ...consulOnlyPorts,
    }),

    start_join: flatList(joinAddresses(machine, false)),
    start_join_wan: flatList(joinAddresses(machine, false)),
    retry_join: flatList(joinAddresses(machine, true)),
    retry_join_wan: flatList(joinAddresses(machine, true)),
    retry_interval: one(duration, 30_000),
    retry_interval_wan: one(duration, 30_000),
    retry_max: one(integer(0), 0),
    retry_max_wan: one(integer(0), 0),
    rejoin_after_leave: one(boolean, false),
    leave_on_terminate: one(boolean),
    skip_leave_on_interrupt: one(boolean),
    reconnect_timeout: one(duration, 72 * HOUR),
    reconnect_timeout_wan: one(duration, 72 * HOUR),
    gossip_lan: gossipTiming(LAN_TIMING),
    gossip_wan: gossipTiming(WAN_TIMING),
    serf_lan_allowed_cidrs: list(network),
    serf_wan_allowed_cidrs: list(network),
    encrypt: one(checked('is invalid', (text) => (text === '' ? Buffer.alloc(0) : parseKey(text)))),
    encrypt_verify_incoming: one(boolean, true),
    encrypt_verify_outgoing: one(boolean, true),
    disable_coordinates: one(boolean, false),
    disable_keyring_file: one(boolean, false),

    performance: block({
      raft_multiplier: one(integer(0, 10), 1),
      leave_drain_time: one(durationOrZero, 0),
      rpc_hold_timeout: one(duration, 7000),
      ...consulOnlyPerformance,
    }),
    autopilot: block({
      cleanup_dead_servers: one(boolean, true),
      last_contact_threshold: one(duration, 200),
      max_trailing_logs: one(integer(0, 2 ** 32 - 1), 250),
      min_quorum: one(integer(0, 2 ** 32 - 1), 0),
      server_stabilization_time: one(durationOrZero, 10_000),
      ...consulOnlyAutopilot,
    }),
    storage: block({
      etcd: block({
        checkpoint_interval: one(checkpointInterval),
        binary: one(string),
        // With less, the log alone could fill it, and moving the log into the rows takes room too.
        quota_bytes: one(integer(128 * KIB * KIB)),
        history: one(duration),
        defragment_above_bytes: one(integer(0)),
        endpoints: list(endpoint),
        prefix: one(matching(/^.{1,256}$/, 'from 1 to 256 characters')),
        ca_file: one(string),
        cert_file: one(string),
        key_file: one(string),
        tls_server_name: one(string),
        username: one(matching(/^.+$/, 'a name')),
        password: one(string),
        password_file: one(string),
      }),
      postgres: block({
        url: one(string),
        url_file: one(string),
        schema: one(
          matching(
            /^(?!pg_)[a-z_][a-z\d_]{0,62}$/,
            'up to 63 lower-case letters, digits and underscores, not starting with a digit or "pg_"',
          ),
        ),
        checkpoint_interval: one(checkpointInterval),
        history: one(duration),
      }),
    }),

    log_level: one(logLevel, 'info'),
    log_json: one(boolean),
    ...telemetrySettings,

    session_ttl_min: one(duration, 10_000),
    ...aclSettings,
    audit: auditSetting,
    ...discoverySettings,
    ...dnsSettings(machine),

    discovery_max_stale: one(durationOrZero, 0),
    default_query_time: one(duration, 5 * 60_000),
    max_query_time: one(duration, 10 * 60_000),
    http_config: block({
      response_headers: map(headerName, matching(/^[\t\x20-\x7e]*$/, 'printable ASCII')),
      block_endpoints: list(matching(/^\//, 'a path that starts with "/"')),
      allow_write_http_from: list(network),
      max_header_bytes: one(integer(KIB), KIB * KIB),
      fast_path: one(boolean, true),
      ...consulOnlyHttpConfig,
    }),
    kv: block({
      history: one(integer(0, 1000)),
      history_max_age: one(duration, 30 * 24 * HOUR),
      history_max_bytes: one(integer(KIB), 128 * KIB * KIB),
    }),
    snapshots: block({ interval: one(duration), retain: one(integer(1)), directory: one(string) }),
    ui: one(boolean),
    ui_config: block({
      enabled: one(boolean),
      content_path: one(
        matching(/^\/?(?!(v1|api|praetor)(\/|$))[\w-]+(\/[\w-]+)*\/?$/, 'a path such as /ui/, outside /v1 and /api'),
        '/ui/',
      ),
      ...consulOnlyUi,
    }),
    limits: limitsSetting,
    ...tlsSettings(machine),
    config_entries: block({ bootstrap: definitions(checkedEntry, entryJson) }),
    ...meshSettings,
    ...consulOnly,
  });

export type Settings = ReturnType<ReturnType<typeof settingsOn>>;
