import { equals, type MessageInitShape } from '@bufbuild/protobuf';
import type { RegistrationSchema } from '../../../gen/praetor/catalog/v1/calls_pb.js';
import { type Check, CheckSchema } from '../../../gen/praetor/catalog/v1/check_pb.js';
import { type Node, NodeSchema } from '../../../gen/praetor/catalog/v1/node_pb.js';
import { type Service, ServiceSchema } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { type Clock, systemClock } from '../../lib/clock.js';
import type { Logger } from '../../lib/logger.js';
import { complaint } from '../../lib/repeat.js';
import { shared } from '../../lib/serial.js';
import {
  deregister,
  describeNode,
  type Member,
  nodeKey,
  register,
  registrationOf,
  SERF_CHECK,
  SERVER_SERVICE,
} from '../../modules/catalog/index.js';
import type { Call } from '../../resource/access.js';
import type { Servers } from '../../resource/servers.js';
import type { LocalChange, LocalState, Origin } from './local-state.js';

const FULL_SYNC_MS = 60_000;
/** Each doubling of the pool past this size adds one interval between full syncs. */
const SMALL_POOL = 128;
const RETRY_MS = { first: 100, longest: 15_000 };
/** The first tries may come before an agent has joined, or a new cluster has a leader. */
const FAILURES_BORNE = 3;
const WRITES_AT_ONCE = 64;

export interface SyncOptions {
  readonly servers: Servers;
  /** For the node itself, for what files define without a token, and for removals. */
  readonly call: Call;
  readonly clock: Clock;
  readonly log: Logger;
  /** How long a change of a check's output alone is held back. */
  readonly outputDelayMs: number;
  node(): Node;
  self(): Member;
  poolSize(): number;
}

/** Makes the catalog's entries for this node match the agent's own: at once on a change, and in full now and then. */
export class AntiEntropy {
  readonly #dirty = { services: new Set<string>(), checks: new Set<string>() };
  /** For each check whose output is held back, what cancels the wait. */
  readonly #heldBack = new Map<string, () => void>();
  readonly #complain: (error: unknown) => void;
  #needsFullSync = true;
  #failures = 0;
  #cancelNext = (): void => {};
  #unsubscribe = (): void => {};
  #isRunning = false;

  constructor(
    private readonly state: LocalState,
    private readonly options: SyncOptions,
  ) {
    this.#complain = complaint(
      options.log,
      'warn',
      'the catalog could not be brought up to date, and will be tried again',
    );
  }

  start(): void {
    this.#isRunning = true;
    this.#unsubscribe = this.state.changes.subscribe((change) => this.#note(change));
    void this.flush();
  }

  /** Resolves once all changes so far have been sent, or have failed and been left for later. */
  readonly flush = shared(() => this.#sync());

  /** The last tries have failed, so the next is not worth waiting for. */
  get isCutOff(): boolean {
    return this.#failures > FAILURES_BORNE;
  }

  syncInFull(): Promise<void> {
    this.#needsFullSync = true;
    return this.flush();
  }

  stop(): void {
    this.#isRunning = false;
    this.#unsubscribe();
    this.#cancelNext();
    for (const cancel of this.#heldBack.values()) cancel();
  }

  #note({ kind, id }: LocalChange): void {
    const { clock, outputDelayMs } = this.options;
    if (kind === 'output' && outputDelayMs > 0) {
      // Outputs often hold a time or a counter, and each write would wake all who watch the service.
      const publish = (): void => this.#note({ kind: 'check', id });
      if (!this.#heldBack.has(id)) this.#heldBack.set(id, clock.after(outputDelayMs * (0.5 + Math.random()), publish));
    } else if (kind !== 'tags') {
      if (kind !== 'service') this.#release(id);
      this.#dirty[kind === 'service' ? 'services' : 'checks'].add(id);
      void this.flush();
    }
  }

  #release(checkId: string): void {
    this.#heldBack.get(checkId)?.();
    this.#heldBack.delete(checkId);
  }

  async #sync(): Promise<void> {
    if (!this.#isRunning) return;
    const isFull = this.#needsFullSync;
    this.#needsFullSync = false;
    try {
      if (isFull) await this.#compare();
      await this.#push();
      if (isFull) this.#failures = 0;
    } catch (error) {
      this.#needsFullSync = true;
      if (this.#isRunning && ++this.#failures > FAILURES_BORNE) this.#complain(error);
    }
    if (this.#isRunning && (isFull || this.#needsFullSync)) this.#scheduleFullSync();
  }

  #scheduleFullSync(): void {
    const { clock, poolSize } = this.options;
    const again = (): void => void this.syncInFull();
    const intervals = 1 + Math.max(0, Math.ceil(Math.log2(poolSize() / SMALL_POOL)));
    this.#cancelNext();
    this.#cancelNext =
      this.#failures > 0
        ? systemClock.after(
            Math.min(RETRY_MS.longest, RETRY_MS.first * 2 ** this.#failures) * (1 - Math.random() / 2),
            again,
          )
        : clock.after(FULL_SYNC_MS * (1 + intervals * Math.random()), again);
  }

  /** Finds all that differs from the catalog, and marks it to be sent. */
  async #compare(): Promise<void> {
    const { servers, call } = this.options;
    const [node, self] = [this.options.node(), this.options.self()];
    const { value } = await servers.ask(describeNode, { node: node.name, withContents: true }, call);
    const listed = value.node && nodeKey(value.node.name) === nodeKey(node.name) ? value : undefined;
    // Without its serfHealth check, a node's services would outlive it.
    const membership = listed?.checks.some(({ id }) => id === SERF_CHECK) ? undefined : registrationOf(self);
    if (membership || !listed?.node || !equals(NodeSchema, listed.node, node))
      await servers.run(register, { service: membership?.service, checks: membership?.checks, node }, call);

    const services = new Map(listed?.services.map((service) => [service.id.toLowerCase(), service]));
    for (const id of this.state.services.keys()) this.#compareService(id, take(services, id));
    if (self.server) services.delete(SERVER_SERVICE);
    for (const { id } of services.values()) this.#dirty.services.add(id);

    const checks = new Map(listed?.checks.map((check) => [check.id.toLowerCase(), check]));
    for (const id of this.state.checks.keys()) this.#compareCheck(id, take(checks, id));
    for (const { id } of checks.values()) if (id !== SERF_CHECK) this.#dirty.checks.add(id);
  }

  #compareService(id: string, listed: Service | undefined): void {
    const own = this.state.service(id);
    if (listed && own.current.enableTagOverride && !this.#dirty.services.has(id)) {
      own.current = { ...own.current, tags: listed.tags };
      this.state.changes.tell({ kind: 'tags', id });
    }
    if (!listed || !equals(ServiceSchema, { ...own.current, node: listed.node }, listed)) this.#dirty.services.add(id);
  }

  #compareCheck(id: string, listed: Check | undefined): void {
    const own = this.state.published(this.state.check(id));
    const output = listed && this.#heldBack.has(id) ? listed.output : own.output;
    if (!listed || !equals(CheckSchema, { ...own, node: listed.node, output }, listed)) this.#dirty.checks.add(id);
  }

  /** Sends what is marked. What fails stays marked, and does not hold back the rest. */
  async #push(): Promise<void> {
    const faults: unknown[] = [];
    const sendAll = async (dirty: Set<string>, send: (id: string) => Promise<unknown>): Promise<void> => {
      const ids = [...dirty];
      for (let start = 0; start < ids.length && this.#isRunning; start += WRITES_AT_ONCE) {
        const sending = ids.slice(start, start + WRITES_AT_ONCE).filter((id) => dirty.delete(id));
        const fail = (id: string, error: unknown): unknown => dirty.add(id) && faults.push(error);
        await Promise.all(sending.map((id) => send(id).catch((error: unknown) => fail(id, error))));
      }
    };
    await sendAll(this.#dirty.services, (id) => this.#sendService(id));
    await sendAll(this.#dirty.checks, (id) => this.#sendCheck(id));
    if (faults.length > 0) throw faults[0];
  }

  // Its checks go with it, so that it is never listed without them.
  #sendService(id: string): Promise<unknown> {
    const { state, options } = this;
    const own = state.services.get(id);
    if (!own) return options.servers.run(deregister, { node: state.node, serviceId: id }, options.call);
    const checks = state.checksOf(id).map((check) => state.published(check));
    for (const check of checks) this.#dirty.checks.delete(check.id);
    return this.#register({ service: own.current, checks }, own.origin, own.token);
  }

  #sendCheck(id: string): Promise<unknown> {
    const { state, options } = this;
    const own = state.checks.get(id);
    if (!own) return options.servers.run(deregister, { node: state.node, checkId: id }, options.call);
    return this.#register({ checks: [state.published(own)] }, own.origin, own.definition.token);
  }

  #register(
    entries: Pick<MessageInitShape<typeof RegistrationSchema>, 'service' | 'checks'>,
    origin: Origin,
    token: string,
  ): Promise<unknown> {
    const { servers, call, node } = this.options;
    const caller = token || origin === 'api' ? { token, system: false } : call.caller;
    return servers.run(register, { ...entries, node: node(), skipNodeUpdate: true }, { ...call, caller });
  }
}

function take<T>(entries: Map<string, T>, id: string): T | undefined {
  const entry = entries.get(id.toLowerCase());
  entries.delete(id.toLowerCase());
  return entry;
}
