import {
  AlarmRequest_Action,
  AlarmRequest_Alarm,
  Cluster,
  Maintenance,
  type StatusResponse,
} from '../../gen/etcdserverpb/etcd_pb.js';
import { failureLogger } from '../lib/async/repeat.js';
import { Serial } from '../lib/async/serial.js';
import type { ManagedConfig } from './config.js';
import type { EtcdDependencies } from './dependencies.js';

export const DEFRAGMENT_TIMEOUT_MS = 10 * 60_000;

/** Manages the disk space of this server's own etcd member. */
export class EtcdMaintenance {
  readonly #alarm: (reason: unknown) => void;
  readonly #requests = new Serial();

  constructor(
    private readonly deps: EtcdDependencies,
    private readonly config: ManagedConfig,
  ) {
    const advice =
      'etcd is past its quota, and refuses writes. If that lasts, raise storage.etcd.quota_bytes and restart each server';
    this.#alarm = failureLogger(deps.log, 'error', advice);
  }

  status(): Promise<StatusResponse> {
    return this.deps.etcd.call(
      Maintenance.method.status,
      {},
      { leaderless: true, timeoutMs: this.deps.electionMs / 2 },
    );
  }

  /** etcd reuses free pages, so defragmenting is worthwhile only when most of the file is free. */
  wantsDefragmenting({ dbSize, dbSizeInUse }: StatusResponse): boolean {
    return dbSize - dbSizeInUse > this.config.defragmentAboveBytes && dbSize > 2n * dbSizeInUse;
  }

  /**
   * Serves the leader's request, which may arrive long after it was sent. A member answers nothing while it is
   * defragmented, so the request is dropped if the work is no longer needed, or if this member now leads others.
   */
  async defragmentIfWanted(): Promise<void> {
    await this.#requests.run(async () => {
      const status = await this.status();
      if (!this.wantsDefragmenting(status)) return;
      const { members } = await this.deps.etcd.call(Cluster.method.memberList, {});
      if (members.length === 1 || status.leader !== status.header?.memberId) await this.#defragment();
    });
  }

  async #defragment(): Promise<void> {
    await this.deps.etcd.call(
      Maintenance.method.defragment,
      {},
      { leaderless: true, timeoutMs: DEFRAGMENT_TIMEOUT_MS },
    );
    this.deps.log.info({ bytes: Number((await this.status()).dbSize) }, 'defragmented the etcd member');
  }

  /**
   * Once etcd exceeds its quota, no server can write or become the leader. So each server frees its own member's space
   * without a request from the leader.
   */
  async clearAlarm(): Promise<void> {
    const { header, errors, dbSize, dbSizeInUse } = await this.status();
    const alarms = errors.filter((error) => error.includes('NOSPACE'));
    if (alarms.length === 0) return;
    this.#alarm(`the quota is ${this.config.quotaBytes} bytes`);
    const comfortable = this.config.quotaBytes * 0.8;
    if (dbSizeInUse > comfortable) return;
    if (dbSize > comfortable) await this.#defragment();
    if (!alarms.some((alarm) => alarm.includes(`${header?.memberId}`))) return;
    // If this is applied late, when the member is full again, the next write raises the alarm anew.
    const request = {
      action: AlarmRequest_Action.DEACTIVATE,
      memberId: header?.memberId,
      alarm: AlarmRequest_Alarm.NOSPACE,
    };
    await this.deps.etcd.call(Maintenance.method.alarm, request);
    this.deps.log.info({}, 'the etcd member is within its quota again');
  }
}
