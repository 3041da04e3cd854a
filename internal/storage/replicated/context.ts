import { randomUUID } from 'node:crypto';
import type { ConditionVariable } from '../../lib/async/condition-variable.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { type Clock, systemClock } from '../../lib/time/clock.js';
import type { ReplicatedLog } from './log.js';

/** All the time and randomness that the backend uses. A simulation supplies its own. */
export interface Runtime extends Pick<Clock, 'after'> {
  /** Milliseconds on a monotonic clock. */
  now(): number;
  randomId(): string;
}

export const systemRuntime: Runtime = { now: () => performance.now(), after: systemClock.after, randomId: randomUUID };

/** What the parts of one replicated backend share. */
export interface Context {
  /** This server's node ID. */
  readonly id: string;
  readonly log: ReplicatedLog;
  readonly logger: Logger;
  readonly runtime: Runtime;
  /** Notified after every change in the backend, and at least once a tick, so a wait for a deadline needs no timer. */
  readonly changes: ConditionVariable;
  /** Aborts when the backend closes. */
  readonly signal: AbortSignal;
  /** How long a request waits for there to be a leader. */
  readonly holdMs: number;
  /**
   * The unit of all leadership timeouts. A leader serves default reads from memory for half of this after its last
   * contact with the log. So after a transfer of leadership, such a read can be stale for that long.
   */
  readonly electionMs: number;
  /** How long a term's lease lasts without a renewal. */
  readonly leaseMs: number;
}

export const TICK_MS = 100;

/**
 * A large entry takes seconds to apply. The leader serves default reads without it meanwhile, for this long at most. So
 * for as long, a follower that sees the entry in the log must not acknowledge it before the leader has.
 */
export const LARGE_ENTRY_GRACE_MS = 60_000;
/** The leader treats an entry as large above this size. */
export const LARGE_FOR_LEADER_BYTES = 2 ** 20;
/** A follower does so sooner, since a leader of release 0.1.0 goes by etcd's request limit, which may be this low. */
export const LARGE_FOR_FOLLOWER_BYTES = 2 ** 16;
