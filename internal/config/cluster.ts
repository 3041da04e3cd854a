import type { ClusterConfig, ExternalConfig } from '../cluster/config.js';
import { isCloudQuery } from '../lib/discover/query.js';
import { invalid } from '../lib/errors.js';
import { isLoopback, splitHostPort } from '../lib/net/address.js';
import type { Machine } from './addresses.js';
import { hasPostgresSettings, postgresOf } from './postgres.js';
import type { Settings } from './settings.js';

const ELECTION_MS = 1000;
const CHECKPOINT_MS = 30_000;
const PASSWORD_VARIABLE = 'PRAETOR_ETCD_PASSWORD';
const EXTERNAL_ONLY = [
  'prefix',
  'ca_file',
  'cert_file',
  'key_file',
  'tls_server_name',
  'username',
  'password',
  'password_file',
] as const;
const MANAGED_ONLY = ['binary', 'quota_bytes', 'history', 'defragment_above_bytes'] as const;

export function clusterOf(
  given: Settings,
  bind: string,
  port: number,
  store: 'custom' | 'postgres' | 'etcd',
): ClusterConfig {
  if (store === 'postgres') {
    const checkpointIntervalMs = given.storage.postgres.checkpoint_interval ?? CHECKPOINT_MS;
    return { ...managedClusterOf(given, bind, port, 0), checkpointIntervalMs, consensus: postgresOf(given) };
  }
  const { etcd } = given.storage;
  const isExternal = etcd.endpoints.length > 0;
  const misplaced = (isExternal ? MANAGED_ONLY : EXTERNAL_ONLY).find((key) => etcd[key] !== undefined);
  if (misplaced)
    throw invalid(
      `storage.etcd.${misplaced} ${isExternal ? 'cannot be combined with' : 'needs'} storage.etcd.endpoints`,
    );
  const managed = managedClusterOf(given, bind, port, given.bootstrap_expect);
  if (store === 'custom') return { ...managed, consensus: { kind: 'custom' } };
  return isExternal ? { ...managed, consensus: externalOf(etcd) } : managed;
}

export function managedClusterOf(given: Settings, bind: string, port: number, expect: number): ClusterConfig {
  const { etcd } = given.storage;
  return {
    bind,
    port,
    holdMs: given.performance.rpc_hold_timeout,
    electionMs: ELECTION_MS * (given.performance.raft_multiplier || 1),
    checkpointIntervalMs: etcd.checkpoint_interval ?? CHECKPOINT_MS,
    consensus: {
      kind: 'managed',
      binary: etcd.binary,
      expect,
      quotaBytes: etcd.quota_bytes ?? 8 * 2 ** 30,
      historyMs: etcd.history ?? 60_000,
      defragmentAboveBytes: etcd.defragment_above_bytes ?? 2 ** 30,
    },
  };
}

export function hasExternalEtcdSettings({ storage: { etcd } }: Settings): boolean {
  return EXTERNAL_ONLY.some((key) => etcd[key] !== undefined);
}

/** With a program's own log there is no Raft group to bootstrap, and no etcd. */
export function checkCustomLog(given: Settings): void {
  const { server, bootstrap, bootstrap_expect: expected, storage } = given;
  if (hasPostgresSettings(given)) throw invalid('a replicatedLog cannot be combined with storage.postgres');
  const isEtcdSet = [...MANAGED_ONLY, ...EXTERNAL_ONLY].some((key) => storage.etcd[key] !== undefined);
  if (server === false) throw invalid('a replicatedLog is for servers, and this is a client agent');
  if (bootstrap || expected > 0 || isEtcdSet || storage.etcd.endpoints.length > 0)
    throw invalid('a replicatedLog cannot be combined with bootstrap, bootstrap_expect or the settings of etcd');
}

/** An agent that joins others on other machines must be reachable from them. Any other agent binds to loopback. */
export function defaultBind(given: Settings, meetsOthers: boolean, machine: Machine): string {
  if (!meetsOthers) return '127.0.0.1';
  if (given.advertise_addr) return isLoopback(given.advertise_addr) ? given.advertise_addr : '0.0.0.0';
  const others = [
    ...given.retry_join,
    ...given.start_join,
    ...given.storage.etcd.endpoints.map(({ address }) => address),
  ];
  const staysOnThisMachine = others.length > 0 ? others.every(isLocal) : !machine.hasPrivateAddress();
  return staysOnThisMachine ? '127.0.0.1' : '0.0.0.0';
}

function isLocal(address: string): boolean {
  if (isCloudQuery(address)) return false;
  return /^localhost(:|$)/.test(address) || isLoopback(splitHostPort(address, 0).host);
}

function externalOf(etcd: Settings['storage']['etcd']): ExternalConfig {
  const { endpoints, ca_file: caFile, cert_file: certFile, key_file: keyFile, tls_server_name: serverName } = etcd;
  const wantsTls = Boolean(caFile || certFile || serverName) || endpoints.some(({ scheme }) => scheme === 'https');
  if (wantsTls && endpoints.some(({ scheme }) => scheme === 'http'))
    throw invalid('storage.etcd asks for TLS, but an endpoint starts with http://');
  if (Boolean(certFile) !== Boolean(keyFile)) throw invalid('storage.etcd.cert_file and key_file go together');
  return {
    kind: 'external',
    endpoints: endpoints.map(({ address }) => address),
    prefix: (etcd.prefix ?? 'praetor').replace(/\/?$/, '/'),
    tls: wantsTls ? { caFile, certFile, keyFile, serverName } : undefined,
    user: userOf(etcd),
  };
}

/** A key in the configuration wins over the environment. */
function userOf({
  username: name,
  password,
  password_file: passwordFile,
}: Settings['storage']['etcd']): ExternalConfig['user'] {
  if (password !== undefined && passwordFile !== undefined)
    throw invalid('storage.etcd.password cannot be combined with storage.etcd.password_file');
  const given = password ?? process.env[PASSWORD_VARIABLE];
  if (name === undefined) {
    if (given || passwordFile)
      throw invalid(`a password for etcd, from storage.etcd or ${PASSWORD_VARIABLE}, needs storage.etcd.username`);
    return undefined;
  }
  if (passwordFile) return { name, passwordFile };
  if (given) return { name, password: given };
  throw invalid(
    `storage.etcd.username needs storage.etcd.password_file, storage.etcd.password or ${PASSWORD_VARIABLE}`,
  );
}
