// The keys of Consul's configuration that Praetor recognizes but does not implement. Listing them all lets a misspelt
// key be an error. To implement one, move it to settings.ts.
import {
  block,
  boolean,
  durationOrZero,
  lacking,
  missingProtection,
  one,
  type Setting,
  satisfied,
  unused,
} from '../lib/config/setting.js';

type Settings = Record<string, Setting<unknown>>;

function unusedKeys(names: string, feature = ''): Settings {
  return Object.fromEntries(
    names
      .trim()
      .split(/\s+/)
      .map((name) => [name, lacking(feature)]),
  );
}

export const consulOnlyPorts = unusedKeys('expose_min_port expose_max_port proxy_min_port proxy_max_port');

export const consulOnlyAutopilot = {
  ...unusedKeys('redundancy_zone_tag upgrade_version_tag', 'redundancy zones or automated upgrades'),
  // False is Consul's default, and means nothing outside its paid edition.
  disable_upgrade_migration: satisfied(boolean),
};

export const consulOnlyPerformance = unusedKeys('grpc_keepalive_interval grpc_keepalive_timeout');

export const consulOnlyHttpConfig = { use_cache: unused(true) };

export const consulOnlyTelemetry = {
  ...unusedKeys(
    `
    circonus_api_app circonus_api_token circonus_api_url circonus_broker_id circonus_broker_select_tag
    circonus_check_display_name circonus_check_force_metric_activation circonus_check_id circonus_check_instance_id
    circonus_check_search_tag circonus_check_tags circonus_submission_interval circonus_submission_url
    statsite_address
  `,
    'sink for Circonus or statsite',
  ),
  // A sink's address is looked up until that succeeds.
  retry_failed_connection: unused(true),
  'disable_compat_1.9': unused(true),
  disable_per_tenancy_usage_metrics: unused(true),
  enable_host_metrics: unused(false),
};

export const consulOnlyUi = unusedKeys(
  'dashboard_url_templates dir metrics_provider metrics_provider_files metrics_provider_options_json metrics_proxy',
  'custom assets, dashboard links or service metrics in its console',
);

export const consulOnly = {
  advertise_reconnect_timeout: lacking('reconnect timeout for a single agent'),
  locality: lacking('routing by locality'),
  reap: lacking('reaping of orphaned processes', false),
  server_rejoin_age_max: lacking('limit on the age of a server that rejoins'),
  ui_dir: lacking('custom assets in its console'),
  ...unusedKeys('cloud license_path', "link to HashiCorp's cloud or licences"),
  ...unusedKeys('primary_gateways primary_gateways_interval', 'federation through mesh gateways'),
  ...unusedKeys(
    'raft_boltdb raft_logstore raft_snapshot_interval raft_snapshot_threshold raft_trailing_logs',
    "Raft log store but etcd's",
  ),
  ...unusedKeys('segment segments', 'network segments'),
  acl_enforce_version_8: unused(true),
  acl_ttl: satisfied(durationOrZero),
  disable_http_unprintable_char_filter: unused(true),
  experiments: unused('resource-apis'),
  non_voting_server: lacking('read replicas', false),
  partition: lacking('admin partitions', 'default'),
  protocol: unused(2, 3),
  raft_prevote_disabled: unused(false),
  raft_protocol: unused(3),
  read_replica: lacking('read replicas', false),
  tls_prefer_server_cipher_suites: unused(true),
  // It chooses between two ways of Consul's to answer a blocking query, which give the same answers.
  use_streaming_backend: satisfied(boolean),
  disable_anonymous_signature: unused(true),
  disable_host_node_id: unused(true),
  disable_remote_exec: one((value) => {
    if (!boolean(value)) throw new Error('cannot be false: Praetor has no remote execution, on purpose');
  }),
  disable_update_check: unused(true),

  auto_config: block({
    enabled: missingProtection('TLS and ACLs from the servers', boolean, (on) => on),
    ...unusedKeys('authorization dns_sans intro_token intro_token_file ip_sans server_addresses'),
  }),
  cache: block(unusedKeys('entry_fetch_max_burst entry_fetch_rate', 'rate limit on the agent cache')),
  peering: block({ enabled: lacking('cluster peering', false) }),
  reporting: lacking('licence reporting', false),
  rpc: block({ enable_streaming: satisfied(boolean) }),
  xds: block(unusedKeys('update_max_per_second', 'rate limit on xDS updates')),
};
