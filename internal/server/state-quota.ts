// Sets the quota on the state from the servers' memory.
import { State } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import type { Cluster } from '../cluster/cluster.js';
import type { Limits } from '../config/limits.js';
import type { Pool } from '../gossip/pool.js';
import type { Live } from '../lib/async/live.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { defaultQuotaBytes, megabytes, type Quota } from '../storage/quota.js';

/** The gossip tag in which a server gives the largest state that it can hold. */
const TAG = 'state_quota';

/**
 * Every server holds the whole state, so the quota is the smallest that any of them gives. A failed server counts, since
 * it must be able to load the state when it returns.
 */
export function followQuota(
  quota: Quota,
  limits: Live<Limits>,
  pool: Pool,
  cluster: Live<Cluster | undefined>,
  log: Logger,
): void {
  const byMemory = defaultQuotaBytes();
  let own = byMemory;
  const update = (): void => {
    if (cluster.value) pool.setTags({ [TAG]: String(own) });
    const servers = cluster.value ? pool.claims().filter(({ state }) => state < State.LEFT) : [];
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
    update();
  });
  cluster.changes.subscribe(update);
  pool.onChange(({ tags }) => tags.role === 'consul' && update());
}
