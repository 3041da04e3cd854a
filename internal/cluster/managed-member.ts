import { rmSync } from 'node:fs';
import { create } from '@bufbuild/protobuf';
import { Cluster } from '../../gen/etcdserverpb/etcd_pb.js';
import { type Plan, Plan_Step, ServerService } from '../../gen/praetor/cluster/v1/server_pb.js';
import { PeerSchema } from '../../gen/praetor/operator/v1/operator_pb.js';
import { failureLogger, repeatAligned } from '../lib/async/repeat.js';
import type { KnownServer } from '../rpc/address-book.js';
import { ETCD_CLIENT_SOCKET, ETCD_PEER_SOCKET } from '../rpc/run-directory.js';
import { Bootstrap } from './bootstrap.js';
import { CAN_GROW, GROWTH_TAG, type MemberConfig } from './config.js';
import type { EtcdDependencies } from './dependencies.js';
import { etcdArguments } from './etcd-arguments.js';
import { EtcdProcess } from './etcd-process.js';
import { type PlanFile, withoutSecret } from './plan-file.js';
import { Recovery } from './recovery.js';

const STEP_MS = 100;
const ADMISSION_TIMEOUT_MS = 15_000;
const LONGEST_RESTART_WAIT_MS = 5000;

/** Joins this server's etcd member to a cluster, and keeps it running. */
export class ManagedMember {
  readonly bootstrap: Bootstrap;
  readonly #lifetime = new AbortController();
  #stepping: Promise<void> | undefined;
  #process: EtcdProcess | undefined;
  #startedAt = 0;
  #restart = { at: 0, waitMs: 0 };
  /** False from the member's exit until the leader confirms that it is still in the Raft configuration. */
  #isConfirmedMember = true;
  /** The member has lost data that it had acknowledged to the other members. */
  #hasLostData = false;
  #leaving = false;
  #secretInUse: Uint8Array | undefined;
  readonly #recovery: Recovery;

  constructor(
    private readonly config: MemberConfig,
    private readonly file: PlanFile,
    private readonly deps: EtcdDependencies,
  ) {
    this.bootstrap = new Bootstrap(deps.id, config.expect, file, deps.book, deps.rpc);
    this.#recovery = new Recovery(file, deps);
  }

  get plan(): Plan | undefined {
    return this.file.plan;
  }

  get residentBytes(): number {
    return this.#process?.residentBytes ?? 0;
  }

  start(): void {
    const waiting = failureLogger(this.deps.log, 'info', 'this server is not yet part of a running cluster');
    const step = (): Promise<void> => {
      this.#stepping = this.#step();
      return this.#stepping;
    };
    void repeatAligned(STEP_MS, this.#lifetime.signal, step, waiting);
  }

  /** While it is leaving, the member is neither restarted nor admitted again. */
  async setLeaving(leaving: boolean): Promise<void> {
    this.#leaving = leaving;
    await this.#stepping?.catch(() => {});
  }

  async stop(): Promise<void> {
    this.#lifetime.abort();
    await this.#process?.stop();
  }

  async #step(): Promise<void> {
    const { plan } = this.file;
    if (this.#leaving) return;
    if (!plan) return await (this.#members().length > 0 ? this.#askForAdmission() : this.#found());
    if (plan.step === Plan_Step.PLEDGED) return await this.bootstrap.resolve(plan);
    if (plan.step === Plan_Step.RECOVERY_ASKED) return await this.#recovery.consider(plan);
    // Other servers discard their data for a new generation, so it is announced only once its member is running.
    const { cluster, generation, recovery } = plan;
    if (plan.step !== Plan_Step.RECOVER)
      this.deps.lan.pool.setTags({ cluster, generation: String(generation), recovery, recovering: '' });
    if (plan.secret !== this.#secretInUse)
      this.deps.multiplexer.update({ channelKeys: { raft: { keys: [new Uint8Array(plan.secret)], open: false } } });
    this.#secretInUse = plan.secret;

    // A member that has lost its data has also forgotten its votes, so it may rejoin only as a new member.
    this.#hasLostData ||= plan.step === Plan_Step.STARTED && !this.#process && !this.file.hasData;
    if (this.#hasLostData || (await this.#recovery.isSuperseded(plan))) {
      await this.#process?.stop();
      this.#process = undefined;
      return await this.#askForAdmission();
    }
    if (this.file.plan !== plan) return;
    if (this.#process?.ended !== undefined) this.#noteEnd(this.#process.ended);
    if (this.#process) return await this.#noteStart(plan);
    if (this.#hasLostData) return;
    // The member may have been removed while it was down. If there is no leader to ask, it must start anyway, to help
    // elect one.
    if (!this.#isConfirmedMember) await this.#askForAdmission().catch(() => {});
    if (performance.now() >= this.#restart.at && this.file.plan === plan) this.#launch(plan);
  }

  async #found(): Promise<void> {
    const servers = this.deps.book.all();
    const bootstrapped = servers.find(({ tags, status }) => tags.bootstrap && status === 'alive');
    const away = servers.find(({ tags, status }) => tags.cluster && status === 'failed');
    if (bootstrapped) throw new Error(`${bootstrapped.name} is a single server, ${growthOf(bootstrapped)}`);
    if (away) throw new Error(`${away.name} belongs to a cluster, and does not answer`);
    await this.bootstrap.propose();
  }

  /** The other running servers that say that they are part of a cluster. The latest generation comes first. */
  #members(): KnownServer[] {
    const isRefused = (recovery = ''): boolean => this.file.plan?.refused.includes(recovery) === true;
    const members = this.deps.book
      .alive()
      .filter(({ id, tags }) => id !== this.deps.id && tags.cluster && !isRefused(tags.recovery));
    return members.sort((a, b) => Number(b.tags.generation) - Number(a.tags.generation));
  }

  async #askForAdmission(): Promise<void> {
    const { id, book, rpc, log } = this.deps;
    const members = this.#members();
    const latest = members.filter(({ tags }) => tags.generation === members[0]?.tags.generation);
    const member = latest[Math.floor(Math.random() * latest.length)];
    if (!member) throw new Error('no server of the cluster is running');
    const peer = create(PeerSchema, { id, name: book.get(id)?.name, address: book.get(id)?.address });
    await this.bootstrap.exclusively(async () => {
      if (this.file.plan?.step === Plan_Step.PLEDGED) return;
      const admit = { peer, plan: this.file.hasData && !this.#hasLostData ? withoutSecret(this.file.plan) : undefined };
      const timeoutMs = admit.plan ? 2000 : ADMISSION_TIMEOUT_MS;
      const { plan } = await rpc.call(
        member.id,
        ServerService.method.administer,
        { task: { case: 'admit', value: admit } },
        timeoutMs,
      );
      this.#isConfirmedMember = true;
      if (!plan) return;
      await this.file.replace(plan);
      this.#restart.at = 0;
      this.#hasLostData = false;
      log.info({}, 'this server was admitted to the cluster, and will vote once it has caught up');
    });
  }

  #launch(plan: Plan): void {
    if (this.#lifetime.signal.aborted) return;
    // A member that was killed leaves its socket files behind, and they would stop the next one from listening.
    for (const name of [ETCD_CLIENT_SOCKET, ETCD_PEER_SOCKET]) rmSync(this.deps.run.socket(name), { force: true });
    this.#startedAt = performance.now();
    const args = etcdArguments(plan, this.config, this.deps, this.file.dataPath);
    this.#process = new EtcdProcess(this.config.binary, args, this.deps.run.path, this.deps.log);
  }

  async #noteStart(plan: Plan): Promise<void> {
    if (plan.step === Plan_Step.STARTED && plan.learner) {
      // etcd refuses this call to a learner.
      const votes = await this.deps.etcd
        .call(Cluster.method.memberList, {}, { timeoutMs: STEP_MS * 10 })
        .catch(() => false);
      if (votes) await this.file.save({ ...plan, learner: false });
    }
    if (plan.step === Plan_Step.STARTED || !this.file.hasData) return;
    if (plan.step === Plan_Step.RECOVER) {
      // The recovery is durable once etcd answers. Until then, it is requested again at each start.
      await this.deps.etcd.call(Cluster.method.memberList, {});
      // A recovery truncates the log, although the database may already hold the truncated entries. A new member that
      // replayed the log would then differ from this one. After a restart from a snapshot, this member sends its
      // database instead.
      if (!this.file.hasSnapshot) return;
      await this.#process?.stop();
      this.#process = undefined;
    }
    await this.file.save({ ...plan, step: Plan_Step.STARTED });
  }

  #noteEnd(how: string): void {
    // etcd exits with this message if its log is shorter than the leader recorded, for example after the disk was
    // restored.
    this.#hasLostData ||= /tocommit\(\d+\) is out of range/.test(how);
    const ranLong = performance.now() - this.#startedAt > 2 * LONGEST_RESTART_WAIT_MS;
    const waitMs = ranLong ? 0 : Math.min(LONGEST_RESTART_WAIT_MS, 100 + 2 * this.#restart.waitMs);
    this.deps.log.warn({ how }, 'the etcd member has ended, and will be started again');
    this.#process = undefined;
    this.#isConfirmedMember = false;
    this.#restart = { at: performance.now() + waitMs, waitMs };
  }
}

function growthOf({ tags: { [GROWTH_TAG]: growth } }: KnownServer): string {
  if (!growth) return 'which no other can join: move its data into a cluster by a snapshot';
  return growth === CAN_GROW ? 'and is about to become a cluster' : `and cannot become a cluster: ${growth}`;
}
