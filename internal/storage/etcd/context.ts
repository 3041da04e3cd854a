import type { Etcd } from './client.js';
import type { Keys } from './keys.js';

/** The limits of one etcd transaction. */
export interface Limits {
  readonly operations: number;
  readonly bytes: number;
}

/** The dependencies that the parts of `EtcdLog` share. */
export interface Context {
  readonly etcd: Etcd;
  readonly keys: Keys;
  /** How long a transaction of a checkpoint or a repair may take. */
  readonly checkpointTimeoutMs: number;
  limits(): Promise<Limits>;
}
