// The keys of Consul's configuration that Praetor recognizes but does not implement. Listing them all lets a misspelt
// key be an error. To implement one, move it to settings.ts.
import { block, boolean, missingProtection, one, type Setting, unused } from '../lib/config/setting.js';

type Settings = Record<string, Setting<unknown>>;

function unusedKeys(names: string): Settings {
  return Object.fromEntries(
    names
      .trim()
      .split(/\s+/)
      .map((name) => [name, unused()]),
  );
}

export const consulOnlyPorts = unusedKeys('expose_min_port expose_max_port proxy_min_port proxy_max_port');

export const consulOnlyAutopilot = unusedKeys('disable_upgrade_migration redundancy_zone_tag upgrade_version_tag');

export const consulOnlyPerformance = unusedKeys('grpc_keepalive_interval grpc_keepalive_timeout leave_drain_time');

export const consulOnlyHttpConfig = { use_cache: unused() };

export const consulOnlyTelemetry = {
  ...unusedKeys(`
    circonus_api_app circonus_api_token circonus_api_url circonus_broker_id circonus_broker_select_tag
    circonus_check_display_name circonus_check_force_metric_activation circonus_check_id circonus_check_instance_id
    circonus_check_search_tag circonus_check_tags circonus_submission_interval circonus_submission_url
    disable_compat_1.9 disable_per_tenancy_usage_metrics dogstatsd_addr dogstatsd_tags enable_host_metrics
    filter_default prefix_filter retry_failed_connection statsd_address statsite_address
  `),
  disable_hostname: unused(true),
};

export const consulOnlyUi = unusedKeys(
  'dashboard_url_templates dir metrics_provider metrics_provider_files metrics_provider_options_json metrics_proxy',
);

export const consulOnly = {
  ...unusedKeys(`
    acl_enforce_version_8 acl_ttl advertise_addr_ipv4 advertise_addr_ipv6
    advertise_addr_wan_ipv4 advertise_addr_wan_ipv6 advertise_reconnect_timeout auto_reload_config cloud
    disable_http_unprintable_char_filter discovery_max_stale
    enable_debug enable_syslog
    experiments license_path locality log_file log_rotate_bytes log_rotate_duration log_rotate_max_files
    non_voting_server partition primary_gateways primary_gateways_interval protocol raft_boltdb
    raft_logstore raft_prevote_disabled raft_protocol raft_snapshot_interval raft_snapshot_threshold
    raft_trailing_logs read_replica reap reporting segment segments server_rejoin_age_max syslog_facility
    tls_prefer_server_cipher_suites ui_dir use_streaming_backend
  `),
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
  cache: block(unusedKeys('entry_fetch_max_burst entry_fetch_rate')),
  peering: block(unusedKeys('enabled')),
  rpc: block(unusedKeys('enable_streaming')),
  unix_sockets: block(unusedKeys('group mode user')),
  xds: block(unusedKeys('update_max_per_second')),
};
