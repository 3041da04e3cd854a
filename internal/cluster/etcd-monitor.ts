import { get } from 'node:http';
import { text } from 'node:stream/consumers';
import { systemCodeOf } from '../lib/errors.js';
import type { Metrics } from '../telemetry/metrics.js';
import type { EtcdMaintenance } from './etcd-maintenance.js';

export const SAMPLE_MS = 5000;
const WAL_SYNC = 'etcd_disk_wal_fsync_duration_seconds';

/** Reads the managed etcd member's own figures, and publishes them as this server's. */
export class EtcdMonitor {
  /** The member's mean time to sync its log, between the last two samples. Absent if it did not sync. */
  syncMs: number | undefined;
  /** The last sample was not answered in time. */
  isHanging = false;
  dbBytes: number | undefined;
  /** The rest of the file is free pages, which etcd reuses. */
  usedBytes: number | undefined;
  #synced = { seconds: 0, count: 0 };

  constructor(
    private readonly socketPath: string,
    private readonly maintenance: EtcdMaintenance,
    readonly quotaBytes: number,
    private readonly metrics: Metrics,
  ) {
    metrics.gauge('etcd.db_bytes', () => this.dbBytes);
    metrics.gauge('etcd.db_used_bytes', () => this.usedBytes);
    metrics.gauge('etcd.quota_bytes', () => quotaBytes);
    metrics.timer('etcd.sync_time');
  }

  async sample(): Promise<void> {
    const page = await this.#metricsPage().catch((error: unknown) => {
      [this.syncMs, this.isHanging] = [undefined, systemCodeOf(error) === 'ABORT_ERR'];
      throw error;
    });
    this.isHanging = false;
    const figure = (name: string): number => Number(new RegExp(`^${name} (\\S+)$`, 'm').exec(page)?.[1]);
    const synced = { seconds: figure(`${WAL_SYNC}_sum`), count: figure(`${WAL_SYNC}_count`) };
    // A member that has restarted counts from zero.
    const before = synced.count < this.#synced.count ? { seconds: 0, count: 0 } : this.#synced;
    const syncs = synced.count - before.count;
    this.syncMs = syncs > 0 ? (1000 * (synced.seconds - before.seconds)) / syncs : undefined;
    this.#synced = synced;
    if (this.syncMs !== undefined) this.metrics.timer('etcd.sync_time').add(this.syncMs);
    const { dbSize, dbSizeInUse } = await this.maintenance.status();
    [this.dbBytes, this.usedBytes] = [Number(dbSize), Number(dbSizeInUse)];
  }

  #metricsPage(): Promise<string> {
    const request = {
      socketPath: this.socketPath,
      path: '/metrics',
      agent: false,
      signal: AbortSignal.timeout(SAMPLE_MS),
    };
    return new Promise((resolve, reject) => get(request, (response) => resolve(text(response))).on('error', reject));
  }
}
