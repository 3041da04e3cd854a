import type { ConditionVariable } from '../../lib/async/condition-variable.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import type { Etcd } from './etcd.js';
import type { Keys } from './keys.js';

/** The most that one etcd transaction may hold. */
export interface Limits {
  readonly operations: number;
  readonly bytes: number;
}

/** What the parts of one Raft backend share. */
export interface Context {
  readonly etcd: Etcd;
  readonly keys: Keys;
  readonly log: Logger;
  /** Fires on every change in the backend, and at least every tick: whoever waits for a deadline needs no timer. */
  readonly pulse: ConditionVariable;
  /** Aborts when the backend closes. */
  readonly signal: AbortSignal;
  /** How long a request waits for there to be a leader. */
  readonly holdMs: number;
  /** After this much silence, etcd's members elect another leader. */
  readonly electionMs: number;
  /** How long a batch stays in the log before it is moved into the rows. */
  readonly checkpointIntervalMs: number;
  limits(): Promise<Limits>;
}

export const TICK_MS = 100;

/**
 * A staged batch takes seconds to reach the leader's replica. For this long at most, the leader goes on serving default
 * reads without it, and so no follower may acknowledge it on the word of the log alone.
 */
export const TAKING_MS = 60_000;
