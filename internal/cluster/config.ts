import type { EtcdVersion } from './etcd-version.js';

/** The gossip tag of a server that runs an etcd member of its own. */
export const MANAGED_TAG = 'managed_etcd';
/** The gossip tag of a single server that can become a cluster. It is `CAN_GROW`, or why the last attempt failed. */
export const GROWTH_TAG = 'growth';
export const CAN_GROW = 'ready';

/** Each server runs an etcd member of its own. */
export interface ManagedConfig {
  readonly kind: 'managed';
  /** A path, or a name on PATH. By default the release's own etcd, or else the one on PATH. */
  readonly binary: string | undefined;
  /** How many servers bootstrap the cluster. With 0, the server only joins an existing cluster. */
  readonly expect: number;
  readonly quotaBytes: number;
  /** How long etcd keeps what has been overwritten, unless it is compacted sooner for its size. */
  readonly historyMs: number;
  readonly defragmentAboveBytes: number;
}

/** A `ManagedConfig` whose executable has been found and checked. */
export interface MemberConfig extends ManagedConfig {
  readonly binary: string;
  readonly version: EtcdVersion;
}

/** The servers share an etcd cluster that someone else runs. */
export interface ExternalConfig {
  readonly kind: 'external';
  /** Each as "host:port". */
  readonly endpoints: readonly string[];
  readonly prefix: string;
  readonly tls:
    | {
        readonly caFile?: string | undefined;
        readonly certFile?: string | undefined;
        readonly keyFile?: string | undefined;
        readonly serverName: string | undefined;
      }
    | undefined;
  readonly user:
    | { readonly name: string; readonly password: string }
    | { readonly name: string; readonly passwordFile: string }
    | undefined;
}

/** The program that embeds the server supplies a `ReplicatedLog`. */
export interface CustomLogConfig {
  readonly kind: 'custom';
}

/** The servers share a schema in a PostgreSQL database. */
export interface PostgresConfig {
  readonly kind: 'postgres';
  readonly source: { readonly url: string } | { readonly urlFile: string };
  readonly schema: string;
  readonly historyMs: number;
}

export interface ClusterConfig {
  readonly consensus: ManagedConfig | ExternalConfig | PostgresConfig | CustomLogConfig;
  readonly bind: string;
  readonly port: number;
  readonly holdMs: number;
  readonly electionMs: number;
  readonly checkpointIntervalMs: number;
}

/** What the data directory's "format" file calls this kind of server. */
export function recordedBackendOf({ consensus }: ClusterConfig): string {
  return { managed: 'etcd', external: 'external', postgres: 'postgres', custom: 'custom' }[consensus.kind];
}

/** What tells this cluster's data from that of others in the same outside store. */
export function placeInStore(config: ClusterConfig | undefined): string {
  const given = config?.consensus;
  return encodeURI(given?.kind === 'postgres' ? given.schema : given?.kind === 'external' ? given.prefix : '');
}
