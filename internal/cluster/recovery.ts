import { randomBytes, randomUUID } from 'node:crypto';
import { Maintenance } from '../../gen/etcdserverpb/etcd_pb.js';
import { type Plan, Plan_Step } from '../../gen/praetor/cluster/v1/server_pb.js';
import { failureLogger } from '../lib/async/repeat.js';
import type { KnownServer } from '../rpc/address-book.js';
import type { EtcdDependencies } from './dependencies.js';
import type { PlanFile } from './plan-file.js';
import { askStatuses } from './raft-configuration.js';

/**
 * How many election timeouts to wait before a recovery. It is enough to find the other servers, and for them to elect a
 * leader.
 */
const LOOK_AROUND_ELECTIONS = 5;

/** Guards a recovery from a lost quorum, so that it cannot replace a working cluster or another recovery. */
export class Recovery {
  #lookingSince: number | undefined;
  readonly #logFailure: (reason: unknown) => void;
  readonly #explainWait: (reason: unknown) => void;

  constructor(
    private readonly file: PlanFile,
    private readonly deps: EtcdDependencies,
  ) {
    const advice = 'there are two clusters in this pool: stop the servers of one, and empty their data directories';
    this.#logFailure = failureLogger(deps.log, 'error', advice);
    this.#explainWait = failureLogger(deps.log, 'warn', 'the recovery waits until that server answers, or is stopped');
  }

  /**
   * Decides whether the recovery that an operator requested goes ahead. It is called repeatedly until it has decided.
   */
  async consider(plan: Plan): Promise<void> {
    const { id: ownId, lan, log, electionMs } = this.deps;
    this.#lookingSince ??= performance.now();
    lan.pool.setTags({ recovering: plan.cluster });
    const others = this.#others();
    const statuses = await askStatuses(this.deps, others);
    const better = others.find(({ id }) => {
      const { plan: theirs, hasLeader } = statuses.get(id) ?? {};
      return theirs?.cluster === plan.cluster && (hasLeader || theirs.generation > plan.generation);
    });
    // Wait until the other server announces its recovery. Cancelling this one earlier would restart the old cluster
    // beside it.
    if (better?.tags.recovering) return;
    if (better) {
      log.error({ server: better.name }, 'the recovery is called off: that server has a leader, or has been recovered');
      lan.pool.setTags({ recovering: '' });
      return await this.file.save({ ...plan, step: Plan_Step.STARTED });
    }
    // A server that is alive but too busy to answer may have a leader.
    const silent = others.find(({ id }) => !statuses.has(id));
    if (silent) {
      this.#lookingSince = performance.now();
      return this.#explainWait(`${silent.name} is alive and does not answer`);
    }
    if (performance.now() - this.#lookingSince < LOOK_AROUND_ELECTIONS * electionMs) return;
    // If several servers were told to recover, one of them goes first, and the others then join it.
    if (others.some(({ id, tags }) => tags.recovering === plan.cluster && id < ownId)) return;
    const renewed = { generation: plan.generation + 1, recovery: randomUUID(), secret: randomBytes(32) };
    await this.file.save({ ...plan, ...renewed, step: Plan_Step.RECOVER });
  }

  /**
   * Whether this server should discard its data and join a recovered cluster. It never does so while its own cluster
   * works.
   */
  async isSuperseded(plan: Plan): Promise<boolean> {
    const members = this.#others().filter(({ tags }) => tags.cluster);
    const later = members.find(
      ({ tags }) => tags.cluster === plan.cluster && Number(tags.generation) > plan.generation,
    );
    const { recovery = '' } = later?.tags ?? {};
    if (later && !plan.refused.includes(recovery)) {
      if (!(await this.#hasLeader())) return true;
      await this.file.save({ ...plan, refused: [...plan.refused, recovery] });
    }
    const rival = members.find(
      ({ tags }) =>
        tags.cluster !== plan.cluster ||
        (Number(tags.generation) === plan.generation && (tags.recovery ?? '') !== plan.recovery),
    );
    const stranger = later ?? rival;
    if (stranger) this.#logFailure(`${stranger.name} was bootstrapped or recovered separately from this server`);
    return false;
  }

  #others(): KnownServer[] {
    return this.deps.book.alive().filter(({ id }) => id !== this.deps.id);
  }

  #hasLeader(): Promise<boolean> {
    const { etcd, electionMs } = this.deps;
    return etcd.call(Maintenance.method.status, {}, { leaderless: true, timeoutMs: electionMs }).then(
      ({ leader }) => leader !== 0n,
      () => false,
    );
  }
}
