// Sets the quota on the state from the servers' memory, and tells the operator when the state nears it.
import { State } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import type { Limits } from '../config/limits.js';
import type { Pool } from '../gossip/pool.js';
import type { Live } from '../lib/async/live.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Metrics } from '../lib/telemetry/metrics.js';
import { defaultQuotaBytes, megabytes, QUOTA_ADVICE, type Quota } from '../storage/quota.js';
import type { Store } from '../storage/store.js';

/** The gossip tag in which a server gives the largest state that it can hold. */
const TAG = 'state_quota';
const WARNING_SHARE = 0.8;
/** Below the warning, so that a state which stays near that is not reported again and again. */
const ALL_CLEAR_SHARE = 0.75;
const CHECK_MS = 1000;
const REMINDER_MS = 10 * 60_000;

/**
 * Every server holds the whole state, so the quota is the smallest that any of them gives. A failed server counts, since
 * it must be able to load the state when it returns.
 */
export function followQuota(quota: Quota, limits: Live<Limits>, pool: Pool, isCluster: boolean, log: Logger): void {
  const byMemory = defaultQuotaBytes();
  let own = byMemory;
  const update = (): void => {
    const servers = isCluster ? pool.claims().filter(({ state }) => state < State.LEFT) : [];
    const given = servers.filter(({ tags }) => tags.dc === pool.self.tags.dc).map(({ tags }) => Number(tags[TAG]));
    quota.bytes = Math.min(own, ...given.filter((bytes) => bytes > 0));
  };
  limits.follow(({ stateQuotaBytes = byMemory }) => {
    own = stateQuotaBytes;
    if (own > byMemory) {
      const fields = { quota: megabytes(own), default: megabytes(byMemory) };
      log.warn(
        fields,
        'limits.state_quota_bytes is above the default for this server: a restore may not fit in memory',
      );
    }
    if (isCluster) pool.setTags({ [TAG]: String(own) });
    update();
  });
  pool.onChange(({ tags }) => tags.role === 'consul' && update());
}

/** Returns a function that stops it. */
export function reportQuota(quota: Quota, store: Store, metrics: Metrics, log: Logger): () => void {
  metrics.gauge({ name: 'state.bytes', help: 'The memory that the state takes', read: () => store.state.bytes });
  metrics.gauge({ name: 'state.quota_bytes', help: 'The most that it may take', read: () => quota.bytes });
  let warnedAt: number | undefined;
  const timer = setInterval(() => {
    const share = store.state.bytes / quota.bytes;
    const fields = { size: megabytes(store.state.bytes), quota: megabytes(quota.bytes) };
    if (share >= WARNING_SHARE && (warnedAt === undefined || performance.now() - warnedAt > REMINDER_MS)) {
      warnedAt = performance.now();
      const percent = Math.floor(100 * share);
      log.warn(fields, `the state is at ${percent}% of its quota, past which it cannot grow. ${QUOTA_ADVICE}`);
    } else if (share < ALL_CLEAR_SHARE && warnedAt !== undefined) {
      warnedAt = undefined;
      log.info(fields, 'the state is well within its quota again');
    }
  }, CHECK_MS);
  return () => clearInterval(timer);
}
