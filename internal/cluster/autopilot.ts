import { create } from '@bufbuild/protobuf';
import { ServerService, type StatusResponse } from '../../gen/praetor/cluster/v1/server_pb.js';
import {
  type PeerHealth,
  PeerHealthSchema,
  type Autopilot as Settings,
} from '../../gen/praetor/operator/v1/operator_pb.js';
import { failureLogger } from '../lib/async/repeat.js';
import { hasCode } from '../lib/errors.js';
import { versionInBuild } from '../lib/process/package.js';
import type { ClusterDependencies } from './dependencies.js';
import { DEFRAGMENT_TIMEOUT_MS } from './etcd-maintenance.js';
import { askStatuses, peerOf, type RaftConfiguration, type RaftPeer } from './raft-configuration.js';

/** A server is removed once gossip has marked it failed, and it has not answered, for this long. */
const DEAD_AFTER_MS = 10_000;
/** With the pause between two rounds, it comes to Consul's two seconds. */
const SETTLED_POLL_MS = 1750;
const NEVER_POLLED = { at: Number.NEGATIVE_INFINITY, gossip: '' };

interface Assessment {
  readonly health: PeerHealth;
  /** A `performance.now()` value. */
  readonly stableAt: number;
  readonly answeredAt: number;
  readonly wantsDefragmenting: boolean;
}

/** Runs on the leader. It tracks the other servers' health, and promotes, removes and defragments their members. */
export class Autopilot {
  #assessments = new Map<string, Assessment>();
  #defragmenting = false;
  #polled = NEVER_POLLED;

  constructor(
    private readonly deps: ClusterDependencies,
    private readonly configuration: RaftConfiguration,
    readonly managed: boolean,
  ) {}

  /** The health of each server, as of the last poll. */
  health(): PeerHealth[] {
    return [...this.#assessments.values()].map(({ health }) => health);
  }

  /** Forgets the health that was recorded in an earlier term, which may be long out of date. */
  reset(): void {
    this.#assessments = new Map();
  }

  /** Servers that are all healthy voters are polled less often, until gossip reports a change. */
  isPollDue(): boolean {
    const isSettled = this.health().every(({ healthy, peer }) => healthy && peer?.voter);
    const hasChanged = this.#polled.gossip !== this.#gossipView() || this.#assessments.size === 0;
    return !isSettled || hasChanged || performance.now() - this.#polled.at > SETTLED_POLL_MS;
  }

  /** The Raft configuration has changed, or may have. */
  pollSoon(): void {
    this.#polled = NEVER_POLLED;
  }

  async pollHealth(settings: Settings): Promise<void> {
    this.#polled = { at: performance.now(), gossip: this.#gossipView() };
    const raftPeers = await this.configuration.raftPeers();
    // The leader's own log index is read first. A follower that is read later and is still behind it is really lagging.
    const ownPeer = raftPeers.filter(({ id }) => id === this.deps.id);
    const own = (await askStatuses(this.deps, ownPeer)).get(this.deps.id);
    const statuses = await askStatuses(
      this.deps,
      raftPeers.filter(({ id }) => id !== this.deps.id),
    );
    if (own) statuses.set(this.deps.id, own);
    this.#assessments = new Map(
      raftPeers.map((raftPeer) => [raftPeer.id, this.#assess(raftPeer, statuses.get(raftPeer.id), own, settings)]),
    );
  }

  /** Makes at most one change to the Raft configuration. */
  async act(settings: Settings): Promise<void> {
    if (!this.managed) return;
    const assessments = [...this.#assessments];
    const now = performance.now();
    const voters = assessments.filter(([, { health }]) => health.peer?.voter).length;
    for (const [id, { health, stableAt, answeredAt }] of assessments) {
      const known = this.deps.book.get(id);
      const goneForMs = Math.min(now - answeredAt, known?.status === 'alive' ? 0 : now - (known?.since ?? 0));
      const mayGo = !health.peer?.voter || (settings.cleanupDeadServers && voters > settings.minQuorum);
      const hasLeft = known?.status === 'left' && health.lastContactMs === undefined;
      if ((hasLeft || (mayGo && goneForMs > DEAD_AFTER_MS)) && (await this.#remove(id))) return;
      if (!health.peer?.voter && health.healthy && now - stableAt >= settings.serverStabilizationTimeMs) {
        await this.configuration.promote(id);
        return this.deps.log.info({ server: health.peer?.name }, 'promoted a server to a voter');
      }
    }
    await this.#defragmentOne();
  }

  #gossipView(): string {
    return this.deps.book
      .all()
      .map(({ id, status, since }) => `${id} ${status} ${since}`)
      .join();
  }

  /** Resolves to false if removing that server now would lose the quorum. */
  #remove(id: string): Promise<boolean> {
    return this.configuration.remove(id).then(
      () => true,
      (error: unknown) => (hasCode(error, 'failed_precondition') ? false : Promise.reject(error)),
    );
  }

  #assess(
    raftPeer: RaftPeer,
    status: StatusResponse | undefined,
    leader: StatusResponse | undefined,
    settings: Settings,
  ): Assessment {
    const before = this.#assessments.get(raftPeer.id);
    const known = this.deps.book.get(raftPeer.id);
    const now = performance.now();
    // A learner serves no reads and reports no last contact, so it is judged by its log index alone.
    const lastContactMs = raftPeer.voter ? status?.lastContactMs : status && 0;
    const keepsUp =
      status?.running &&
      leader &&
      // On an outside store, a server of release 0.1.0 gives no position.
      ((!this.managed && status.raftTerm === 0) ||
        (status.raftTerm === leader.raftTerm && leader.raftIndex - status.raftIndex <= settings.maxTrailingLogs));
    const healthy =
      known?.status === 'alive' && keepsUp === true && (lastContactMs ?? 0) <= settings.lastContactThresholdMs;
    const same = before?.health.healthy === healthy ? before : undefined;
    return {
      health: create(PeerHealthSchema, {
        peer: peerOf(this.deps, raftPeer, this.deps.id),
        gossip: known?.status ?? 'none',
        version: versionInBuild(known?.tags.build),
        lastContactMs,
        lastTerm: status?.raftTerm ?? before?.health.lastTerm,
        lastIndex: status?.raftIndex ?? before?.health.lastIndex,
        healthy,
        stableSince: same?.health.stableSince ?? Date.now(),
      }),
      stableAt: same?.stableAt ?? now,
      answeredAt: status ? now : (before?.answeredAt ?? now),
      wantsDefragmenting: status?.wantsDefragmenting ?? false,
    };
  }

  // A member cannot answer while it is defragmented. So this does one at a time, only if all are healthy, and never the
  // leader's.
  async #defragmentOne(): Promise<void> {
    const { id: ownId, rpc, log } = this.deps;
    const assessments = [...this.#assessments];
    const wanting = assessments.filter(([, assessment]) => assessment.wantsDefragmenting).map(([id]) => id);
    const areAllWell = assessments.every(([, { health }]) => health.healthy && health.peer?.voter);
    if (this.#defragmenting || wanting.length === 0 || !areAllWell) return;
    const follower = wanting.find((id) => id !== ownId);
    const successor = assessments.find(([id]) => id !== ownId)?.[0];
    if (!follower && successor) return await this.configuration.handOver(successor);
    this.#defragmenting = true;
    void rpc
      .call(follower ?? ownId, ServerService.method.defragment, {}, DEFRAGMENT_TIMEOUT_MS)
      .catch(failureLogger(log, 'warn', 'a member could not be defragmented'))
      .finally(() => {
        this.#defragmenting = false;
      });
  }
}
