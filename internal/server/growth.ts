// Turns a single server into a cluster of one, while it runs, once another server wants to join it.
//
// The data directory's "format" file decides where the state is. RocksDB is left untouched until that names etcd, and no
// other server is admitted before. So a crash at any step leaves either the single server or the cluster, whole.
import type { AgentDependencies } from '../agent/role.js';
import type { Cluster } from '../cluster/cluster.js';
import { CAN_GROW, type ClusterConfig, GROWTH_TAG, MANAGED_TAG } from '../cluster/config.js';
import { statusOf } from '../gossip/gossip.js';
import { ConditionVariable } from '../lib/async/condition-variable.js';
import { failureLogger } from '../lib/async/repeat.js';
import { messageOf, PraetorError, shortened } from '../lib/errors.js';
import { sleep, systemClock } from '../lib/time/clock.js';
import type { DataDirectory } from '../storage/data-directory.js';
import type { MovableBackend } from '../storage/rocksdb/movable-backend.js';
import { RocksDbBackend } from '../storage/rocksdb/rocksdb-backend.js';

const RETRY_MS = 5000;
const START_TIMEOUT_MS = 60_000;
const LONGEST_TAG = 160;

export interface GrowthParts {
  readonly config: ClusterConfig;
  readonly directory: DataDirectory;
  readonly backend: MovableBackend;
  /** The cluster listens on the same port, so the single server must give it up first. */
  readonly port: { close(): void; reopen(): Promise<void> };
  openCluster(defer: AgentDependencies['defer']): Promise<Cluster>;
  grown(cluster: Cluster): void;
}

export class Growth {
  readonly #lifetime = new AbortController();
  readonly #cleanups: (() => unknown)[] = [];
  readonly #news = new ConditionVariable();
  #running: Promise<void> | undefined;

  constructor(
    private readonly deps: AgentDependencies,
    private readonly parts: GrowthParts,
  ) {
    deps.defer(() => this.#unwind());
  }

  /** The state must be loaded. */
  start(): void {
    const { pools, defer } = this.deps;
    pools.lan.pool.setTags({ [GROWTH_TAG]: CAN_GROW });
    pools.lan.pool.onChange(() => this.#news.notifyAll());
    this.#running = this.#run();
    defer(() => {
      this.#lifetime.abort();
      this.#news.notifyAll();
      return this.#running;
    });
  }

  async #run(): Promise<void> {
    const { log, pools } = this.deps;
    const { signal } = this.#lifetime;
    const logFailure = failureLogger(
      log,
      'error',
      'another server wants to join, but this one cannot become a cluster',
    );
    while (!signal.aborted) {
      await this.#news.waitUntil(() => signal.aborted || this.#isWanted());
      try {
        if (!signal.aborted) return await this.#grow();
      } catch (error) {
        if (!signal.aborted) logFailure(error);
        pools.lan.pool.setTags({ [GROWTH_TAG]: shortened(messageOf(error), LONGEST_TAG) });
      }
      await sleep(systemClock, RETRY_MS, signal);
    }
  }

  /** If the pool has a cluster already, a second one would split it. */
  #isWanted(): boolean {
    const { pool } = this.deps.pools.lan;
    const others = pool.claims().filter((member) => member.name !== pool.self.name && statusOf(member) !== 'left');
    return (
      others.some((member) => statusOf(member) === 'alive' && member.tags[MANAGED_TAG]) &&
      !others.some(({ tags }) => tags.cluster || tags.bootstrap)
    );
  }

  async #grow(): Promise<void> {
    const { log, pools, nodeId } = this.deps;
    const { config, directory, backend, port } = this.parts;
    const [{ findEtcd, versionOfBinary }, { planGrowth }] = await Promise.all([
      import('../cluster/etcd-binary.js'),
      import('../cluster/plan-file.js'),
    ]);
    await versionOfBinary(findEtcd(config.consensus.kind === 'managed' ? config.consensus.binary : undefined), log);
    log.info({}, 'another server wants to join, so the state is moved into etcd');
    await planGrowth(directory, nodeId);
    port.close();
    let cluster: Cluster;
    try {
      cluster = await this.parts.openCluster((cleanup) => this.#cleanups.push(cleanup));
      this.#cleanups.push(() => cluster.backend.close());
      await backend.moveTo(cluster.backend, { start: () => this.#lead(cluster), record: () => this.#record(cluster) });
    } catch (error) {
      await this.#unwind();
      pools.lan.pool.setTags({ cluster: '', [MANAGED_TAG]: '' });
      await port.reopen();
      throw error;
    }
    for (const { pool } of pools.all) pool.setTags({ bootstrap: '', [GROWTH_TAG]: '' });
    this.parts.grown(cluster);
    log.info({}, 'this server is now a cluster that others can join');
    await RocksDbBackend.discard(directory).catch(failureLogger(log, 'warn', 'the former database was not deleted'));
  }

  async #lead(cluster: Cluster): Promise<void> {
    const { signal } = this.#lifetime;
    await cluster.startAlone();
    for (const deadline = performance.now() + START_TIMEOUT_MS; !cluster.backend.standing().leading; ) {
      if (signal.aborted || performance.now() > deadline) throw new Error('its etcd member did not start');
      await sleep(systemClock, 20, signal);
    }
  }

  /** After a failure it is unknown which backend the directory names, so only a restart can go on. */
  async #record(cluster: Cluster): Promise<void> {
    try {
      await cluster.serveOthers();
    } catch (cause) {
      this.deps.fail(
        new PraetorError('internal', `the move into etcd was not completed: ${messageOf(cause)}`, { cause }),
      );
      this.#lifetime.abort();
      throw cause;
    }
  }

  async #unwind(): Promise<void> {
    for (const cleanup of this.#cleanups.splice(0).reverse()) await cleanup();
  }
}
