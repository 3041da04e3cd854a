import type { Etcd } from './client.js';
import type { Keys } from './keys.js';

/** The most that one etcd transaction may hold. */
export interface Limits {
  readonly operations: number;
  readonly bytes: number;
}

/** What the parts of the log in etcd share. */
export interface Context {
  readonly etcd: Etcd;
  readonly keys: Keys;
  /** How long a transaction of a checkpoint or a repair may take. */
  readonly checkpointTimeoutMs: number;
  limits(): Promise<Limits>;
}
