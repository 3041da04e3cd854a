import { create, type MessageInitShape } from '@bufbuild/protobuf';
import {
  type AdministerRequest,
  AdministerRequestSchema,
  type AdministerResponse,
  AdministerResponseSchema,
  ServerService,
} from '../../gen/praetor/cluster/v1/server_pb.js';
import type { Peer, PeerHealth, Autopilot as Settings } from '../../gen/praetor/operator/v1/operator_pb.js';
import { Serial } from '../lib/async/serial.js';
import { hasCode, invalid, PraetorError } from '../lib/errors.js';
import { statusOf } from '../lib/grpc/calls.js';
import { sleep, systemClock } from '../lib/time/clock.js';
import { TICK_MS } from '../storage/replicated/context.js';
import type { ReplicatedBackend } from '../storage/replicated/replicated-backend.js';
import type { Autopilot } from './autopilot.js';
import type { ClusterDependencies } from './dependencies.js';
import { askStatuses, peerOf, type RaftConfiguration } from './raft-configuration.js';

type Task = MessageInitShape<typeof AdministerRequestSchema>['task'];

const TASK_TIMEOUT_MS = 15_000;

/** Serves operators' requests about the cluster. The leader makes all membership changes, one at a time. */
export class Administration {
  readonly #changes = new Serial();
  #lastPeers: Peer[] = [];

  constructor(
    private readonly deps: ClusterDependencies,
    private readonly backend: ReplicatedBackend,
    private readonly configuration: RaftConfiguration,
    private readonly autopilot: Autopilot,
    private readonly holdMs: number,
    private readonly signal: AbortSignal,
  ) {}

  needsQuorum(): boolean {
    return this.autopilot.managed;
  }

  leaderAddress(): string | undefined {
    return this.deps.book.get(this.backend.leaderId() ?? '')?.address;
  }

  async peers(stale: boolean): Promise<Peer[]> {
    if (!stale) return (await this.#onLeader({ case: 'peers', value: {} })).peers;
    // A learner's etcd member cannot list the peers, and neither can one that is starting. The leader is asked instead.
    const fromLeader = async (): Promise<Peer[]> => (await this.#relay({ case: 'peers', value: {} })).peers;
    const peers = await this.#ownView().catch(() => fromLeader().catch(() => undefined));
    this.#lastPeers = peers ?? this.#lastPeers.map((peer) => ({ ...peer, leader: false }));
    return this.#lastPeers;
  }

  async health(): Promise<PeerHealth[]> {
    return (await this.#onLeader({ case: 'health', value: {} })).health;
  }

  async remove(id: string): Promise<void> {
    await this.#onLeader({ case: 'remove', value: id });
  }

  /** Resolves once another server leads. */
  async transferLeadership(id: string): Promise<void> {
    const { peers } = await this.#onLeader({ case: 'transferTo', value: id });
    await this.#untilLeader((leader) => leader === peers[0]?.id);
  }

  async runAutopilot(settings: Settings, isNewTerm: boolean): Promise<void> {
    if (isNewTerm) this.autopilot.reset();
    if (!this.autopilot.isPollDue()) return;
    await this.autopilot.pollHealth(settings).catch(rethrowForUser);
    await this.#changes
      .run(() => (this.backend.standing().leading ? this.autopilot.act(settings) : undefined))
      .catch(rethrowForUser);
  }

  /** Serves a request from another server, or relays it to the leader. */
  async serve({ task, relayed }: AdministerRequest): Promise<AdministerResponse> {
    const { leading, leaderKnown } = this.backend.standing();
    if (leading && leaderKnown)
      return create(AdministerResponseSchema, await this.#perform(task).catch(rethrowForUser));
    if (relayed) throw noLeader();
    return await this.#relay(task);
  }

  async #perform(task: AdministerRequest['task']): Promise<MessageInitShape<typeof AdministerResponseSchema>> {
    if (task.case === 'peers') return { peers: await this.#ownView() };
    if (task.case === 'health') {
      const health = this.autopilot.health();
      if (health.length === 0) throw new PraetorError('unavailable', 'the new leader has yet to ask the other servers');
      return { health };
    }
    return await this.#changes
      .run(async () => {
        if (task.case === 'admit') return { plan: await this.configuration.admit(task.value) };
        if (task.case === 'transferTo') return { peers: [await this.#handOver(task.value)] };
        if (task.case !== 'remove') throw invalid('the leader does not know this task');
        if (task.value !== this.deps.id) return await this.configuration.remove(task.value).then(() => ({}));
        await this.#handOver('');
        throw new PraetorError('unavailable', 'the leader is handing over before it is removed');
      })
      .finally(() => this.autopilot.pollSoon());
  }

  async #handOver(wanted: string): Promise<Peer> {
    const { id: ownId, electionMs } = this.deps;
    const voters = (await this.#ownView()).filter(({ id, voter }) => voter && (wanted ? id === wanted : id !== ownId));
    const statuses = await askStatuses(this.deps, voters);
    const target = voters.find(
      ({ id }) => statuses.get(id)?.running && (statuses.get(id)?.lastContactMs ?? 0) < electionMs,
    );
    if (!target)
      throw invalid(
        wanted ? `${wanted} is not the ID of a running voter` : 'there is no other running voter to take the lead',
      );
    if (target.id === ownId) return target;
    await this.configuration.handOver(target.id);
    await this.#untilLeader((leader) => leader !== ownId);
    return target;
  }

  async #ownView(): Promise<Peer[]> {
    const peers = (await this.configuration.raftPeers()).map((raftPeer) =>
      peerOf(this.deps, raftPeer, this.backend.leaderId()),
    );
    return peers.sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  /** If there is no leader, the request waits for the election, like any other request. */
  async #onLeader(task: Task): Promise<AdministerResponse> {
    const deadline = performance.now() + this.holdMs;
    for (;;) {
      try {
        return await this.serve(create(AdministerRequestSchema, { task }));
      } catch (error) {
        if (!hasCode(error, 'unavailable') || performance.now() > deadline || this.signal.aborted) throw error;
      }
      await sleep(systemClock, TICK_MS, this.signal);
    }
  }

  // A learner has no replica, so it does not know the leader. It tries the other servers until it reaches the leader.
  async #relay(task: Task): Promise<AdministerResponse> {
    const { id: ownId, book, rpc, electionMs } = this.deps;
    const leader = this.backend.leaderId();
    const others = this.backend.isLoaded ? [] : book.alive().filter(({ id, tags }) => id !== ownId && tags.cluster);
    const to = leader ?? others[Math.floor(Math.random() * others.length)]?.id;
    if (!to) throw noLeader();
    const timeoutMs = task?.case === 'peers' || task?.case === 'health' ? 2 * electionMs : TASK_TIMEOUT_MS;
    return await rpc.call(to, ServerService.method.administer, { task, relayed: true }, timeoutMs);
  }

  async #untilLeader(holds: (leader: string) => boolean): Promise<void> {
    const deadline = performance.now() + this.holdMs;
    for (
      let leader = this.backend.leaderId();
      leader === undefined || !holds(leader);
      leader = this.backend.leaderId()
    ) {
      if (performance.now() > deadline || this.signal.aborted)
        throw new PraetorError('unavailable', 'the lead did not move in time');
      await sleep(systemClock, TICK_MS / 4, this.signal);
    }
  }
}

function noLeader(): PraetorError {
  return new PraetorError('unavailable', 'No cluster leader');
}

/** Turns a failed call to etcd into an error for the user. */
export function rethrowForUser(error: unknown): never {
  const { code, details } = statusOf(error);
  throw code === undefined ? error : new PraetorError('unavailable', `etcd: ${details}`, { cause: error });
}
