import { type Layer, overrides } from '../lib/config/layers.js';
import { invalid } from '../lib/errors.js';
import { parseBoolean } from '../lib/text/boolean.js';
import { type Flags, flag, type Parsed } from './flags.js';

/** The configuration key that a flag sets, and the name of its value: none for a switch, N for a number. */
type Row = readonly [key: string, placeholder?: string, help?: string];

// Those without help are Consul's flags for keys that Praetor does not act on. They are treated as those keys are.
const rows: Readonly<Record<string, Row>> = {
  server: ['server', '', 'Run as a server, not as a client agent'],
  bootstrap: ['bootstrap', '', 'Run as the only server'],
  'bootstrap-expect': ['bootstrap_expect', 'N', 'Found a cluster once this many servers have met. 1 is -bootstrap'],
  'data-dir': ['data_dir', 'DIR', 'Where the state is kept'],
  node: ['node_name', 'NAME', "This node's name (default: the host name)"],
  'node-id': ['node_id', 'UUID', "This node's ID (default: a random one, kept in the data directory)"],
  'node-meta': ['node_meta', 'KEY:VALUE', 'Metadata for this node. May be repeated'],
  datacenter: ['datacenter', 'NAME', "This datacenter's name (default: dc1)"],
  bind: ['bind_addr', 'IP', "This node's address (default: loopback, unless it joins other machines)"],
  advertise: ['advertise_addr', 'IP', 'The address to publish instead of -bind'],
  'advertise-wan': ['advertise_addr_wan', 'IP', 'The address to publish as the tagged address "wan"'],
  client: ['client_addr', 'IPS', 'Where HTTP, gRPC and DNS listen (default: 127.0.0.1)'],
  'http-port': ['ports.http', 'N', 'The HTTP port (default: 8500). 0 takes a free one, -1 none'],
  'grpc-port': ['ports.grpc', 'N', 'The gRPC port (default: 8502). 0 takes a free one, -1 none'],
  'https-port': ['ports.https', 'N', 'The HTTPS port (default: none)'],
  'grpc-tls-port': ['ports.grpc_tls', 'N', 'The port for gRPC over TLS (default: none)'],
  'dns-port': ['ports.dns', 'N', 'The DNS port (default: 8600). 0 takes a free one, -1 none'],
  domain: ['domain', 'NAME', 'The domain that DNS answers for (default: consul)'],
  'alt-domain': ['alt_domain', 'NAME', 'A second one'],
  recursor: ['recursors', 'ADDRESS', 'A name server for all other names. May be repeated'],
  'enable-local-script-checks': ['enable_local_script_checks', '', 'Run the script checks of the configuration files'],
  'enable-script-checks': [
    'enable_script_checks',
    '',
    'Run those that come over HTTP too: whoever reaches the port can then run anything',
  ],
  check_output_max_size: ['check_output_max_size', 'N', "How much of a check's output is kept (default: 4096 bytes)"],
  'server-port': ['ports.server', 'N', "A server's port for other agents (default: 8300)"],
  'disable-keyring-file': ['disable_keyring_file', '', 'Do not keep the gossip keyring in the data directory'],
  encrypt: ['encrypt', 'KEY', 'The gossip key, from "praetor keygen"'],
  join: ['start_join', 'ADDRESS', 'An agent to join at the start, or else exit. May be repeated'],
  'join-wan': ['start_join_wan', 'ADDRESS', 'The same for the WAN pool'],
  'retry-join': [
    'retry_join',
    'ADDRESS',
    'An agent to join, or "provider=..." for cloud auto-join, trying until one answers. May be repeated',
  ],
  'retry-join-wan': ['retry_join_wan', 'ADDRESS', 'The same for the WAN pool'],
  'retry-interval': ['retry_interval', 'DURATION', 'The longest wait between those tries (default: 30s)'],
  'retry-interval-wan': ['retry_interval_wan', 'DURATION', 'The same for the WAN pool'],
  'retry-max': ['retry_max', 'N', 'Exit after this many of them (default: never)'],
  'retry-max-wan': ['retry_max_wan', 'N', 'The same for the WAN pool'],
  rejoin: ['rejoin_after_leave', '', 'Join the former members again, even after a leave'],
  'serf-lan-bind': ['serf_lan', 'IP', 'Where LAN gossip listens, instead of -bind'],
  'serf-wan-bind': ['serf_wan', 'IP', 'The same for the WAN pool'],
  'serf-lan-port': ['ports.serf_lan', 'N', 'The LAN gossip port (default: 8301)'],
  'serf-wan-port': ['ports.serf_wan', 'N', 'The WAN gossip port (default: 8302). -1 takes none'],
  'serf-lan-allowed-cidrs': ['serf_lan_allowed_cidrs', 'CIDR', 'A network that members must be in. May be repeated'],
  'serf-wan-allowed-cidrs': ['serf_wan_allowed_cidrs', 'CIDR', 'The same for the WAN pool'],
  'default-query-time': ['default_query_time', 'DURATION', 'How long a blocking query waits (default: 5m)'],
  'max-query-time': ['max_query_time', 'DURATION', 'The longest that one may ask to wait (default: 10m)'],
  'log-level': ['log_level', 'LEVEL', 'trace, debug, info (the default), warn or error'],
  'log-json': ['log_json', '', 'Log JSON on a terminal too'],
  'log-file': ['log_file', 'FILE', 'Log to this file too'],
  'log-rotate-bytes': ['log_rotate_bytes', 'N', 'Start a new one at this size (default: no limit)'],
  'log-rotate-duration': ['log_rotate_duration', 'DURATION', 'Start a new one at this age (default: 24h)'],
  'log-rotate-max-files': ['log_rotate_max_files', 'N', 'How many old ones to keep (default: all). -1 keeps none'],
  syslog: ['enable_syslog', '', 'Log to syslog too'],
  ui: ['ui_config.enabled', '', 'Serve the web console beyond loopback too'],
  'ui-content-path': ['ui_config.content_path', 'PATH', 'Where it is served (default: /ui/)'],
  'pid-file': ['pid_file', 'FILE', 'Write the process ID here'],
  'auto-reload-config': ['auto_reload_config', '', 'Reload when a configuration file or a certificate changes'],

  'disable-host-node-id': ['disable_host_node_id'],
  'non-voting-server': ['non_voting_server'],
  'primary-gateway': ['primary_gateways', 'TEXT'],
  protocol: ['protocol', 'N'],
  'raft-protocol': ['raft_protocol', 'N'],
  'read-replica': ['read_replica'],
  segment: ['segment', 'TEXT'],
  'ui-dir': ['ui_config.dir', 'TEXT'],
};

/** The agent's flags that each stand for a configuration key. */
export const settingFlags: Flags = Object.fromEntries(
  Object.entries(rows).map(([name, [, placeholder, help = '']]) => [
    name,
    placeholder ? flag.string(placeholder, help) : flag.switch(help),
  ]),
);

export function layersOfFlags(given: Parsed<Flags>['given']): Layer[] {
  return given.flatMap(({ name, text }) => {
    const [key, placeholder] = rows[name] ?? [];
    if (key === undefined) return [];
    if (placeholder !== 'KEY:VALUE') return overrides([[`-${name}`, key, typed(text, placeholder)]]);
    const colon = text.indexOf(':');
    if (colon < 0) throw invalid(`-${name} takes KEY:VALUE`);
    return overrides([[`-${name}`, [key, text.slice(0, colon)], text.slice(colon + 1)]]);
  });
}

// A value that is not a number stays text, so that the setting reports the error itself.
function typed(text: string, placeholder: string | undefined): string | number | boolean {
  if (!placeholder) return parseBoolean(text);
  return placeholder === 'N' && /^-?\d+$/.test(text) ? Number(text) : text;
}
