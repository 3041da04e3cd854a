/** Each server runs an etcd member of its own. */
export interface ManagedConfig {
  readonly kind: 'managed';
  readonly binary: string;
  /** How many servers found the cluster. 0 only joins. */
  readonly expect: number;
  readonly quotaBytes: number;
  /** How long etcd keeps what has been overwritten. */
  readonly historyMs: number;
  readonly defragmentAboveBytes: number;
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
}

export interface ClusterConfig {
  readonly etcd: ManagedConfig | ExternalConfig;
  readonly bind: string;
  readonly port: number;
  readonly holdMs: number;
  readonly electionMs: number;
  readonly checkpointIntervalMs: number;
}
