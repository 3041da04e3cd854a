import { equals } from '@bufbuild/protobuf';
import { type Check, CheckSchema } from '../../../gen/praetor/catalog/v1/check_pb.js';
import { NodeSchema } from '../../../gen/praetor/catalog/v1/node_pb.js';
import { type Service, ServiceSchema } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { keyOfCheck, localKey, partsOf } from '../../config/local-keys.js';
import { failureLogger } from '../../lib/async/repeat.js';
import { shared } from '../../lib/async/serial.js';
import { hasCode } from '../../lib/errors.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { type Clock, systemClock } from '../../lib/time/clock.js';
import {
  describeNode,
  type Member,
  nodeKey,
  register,
  registrationOf,
  SERF_CHECK,
  SERVER_SERVICE,
} from '../../modules/catalog/index.js';
import { DEFAULT, WILDCARD } from '../../resource/naming.js';
import { QuotaExceeded } from '../../storage/quota.js';
import { CatalogWriter, type WriterOptions } from './catalog-writer.js';
import type { LocalChange, LocalState } from './local-state.js';

const FULL_SYNC_MS = 60_000;
/** Each doubling of the pool past this size adds one interval between full syncs. */
const SMALL_POOL = 128;
const RETRY_MS = { first: 100, longest: 15_000 };
/**
 * This many failures are expected, since the first attempts may come before the agent has joined or a leader is
 * elected.
 */
const TOLERATED_FAILURES = 3;
const WRITES_AT_ONCE = 64;

interface SyncOptions extends WriterOptions {
  readonly clock: Clock;
  readonly log: Logger;
  /** How long a change to only a check's output is delayed. */
  readonly outputDelayMs: number;
  self(): Member;
  poolSize(): number;
}

/**
 * Makes the catalog's entries for this node match the agent's own. It sends each change at once, and does a full sync
 * periodically.
 */
export class AntiEntropy {
  readonly #dirty = { services: new Set<string>(), checks: new Set<string>() };
  /** For each check whose output is delayed, the function that cancels the delay. */
  readonly #heldBack = new Map<string, () => void>();
  readonly #writer: CatalogWriter;
  readonly #logFailure: (error: unknown) => void;
  readonly #logRefusal: (error: unknown) => void;
  #needsFullSync = true;
  #failures = 0;
  #cancelNext = (): void => {};
  #unsubscribe = (): void => {};
  #isRunning = false;

  constructor(
    private readonly state: LocalState,
    private readonly options: SyncOptions,
  ) {
    this.#writer = new CatalogWriter(state, options);
    this.#logRefusal = failureLogger(options.log, 'warn', 'the catalog refused an entry of this agent');
    this.#logFailure = failureLogger(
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

  /** True if the recent attempts have failed, so that callers should not wait for the next one. */
  get isCutOff(): boolean {
    return this.#failures > TOLERATED_FAILURES;
  }

  syncInFull(): Promise<void> {
    this.#needsFullSync = true;
    return this.flush();
  }

  /** Schedules a full sync after a random delay, so that agents that lost the same server do not all sync at once. */
  syncSoon(): void {
    if (!this.#isRunning) return;
    this.#cancelNext();
    this.#cancelNext = systemClock.after(
      Math.random() * Math.min(FULL_SYNC_MS, 50 * this.options.poolSize()),
      () => void this.syncInFull(),
    );
  }

  stop(): void {
    this.#isRunning = false;
    this.#unsubscribe();
    this.#cancelNext();
    for (const cancel of this.#heldBack.values()) cancel();
  }

  #note({ kind, key }: LocalChange): void {
    const { clock, outputDelayMs } = this.options;
    if (kind === 'output' && outputDelayMs > 0) {
      // Outputs often hold a time or a counter, and each write would wake all who watch the service.
      const publish = (): void => this.#note({ kind: 'check', key });
      if (!this.#heldBack.has(key))
        this.#heldBack.set(key, clock.after(outputDelayMs * (0.5 + Math.random()), publish));
    } else if (kind !== 'tags') {
      if (kind !== 'service') this.#release(key);
      this.#dirty[kind === 'service' ? 'services' : 'checks'].add(key);
      void this.flush();
    }
  }

  #release(checkKey: string): void {
    this.#heldBack.get(checkKey)?.();
    this.#heldBack.delete(checkKey);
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
      if (this.#isRunning && ++this.#failures > TOLERATED_FAILURES) this.#logFailure(error);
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
    const { servers } = this.options;
    const node = this.options.node();
    const self = this.options.self();
    const call = this.options.call();
    const asked = servers.ask(describeNode, { node: node.name, withContents: true }, { ...call, namespace: WILDCARD });
    const value = (await asked.catch(this.#ignoreRefusal))?.value;
    const listed = value?.node && nodeKey(value.node.name) === nodeKey(node.name) ? value : undefined;
    const services = byKey(listed?.services);
    const checks = byKey(listed?.checks);
    // The serfHealth check is restored if it is missing. Without it, the node's services would stay healthy after the
    // node fails.
    const membership = take(checks, localKey(DEFAULT, SERF_CHECK)) ? undefined : registrationOf(self);
    if (membership || !listed?.node || !equals(NodeSchema, listed.node, node)) {
      const registration = { service: membership?.service, checks: membership?.checks, node, namespace: DEFAULT };
      await servers.run(register, registration, call).catch(this.#ignoreRefusal);
    }

    for (const key of this.state.services.keys()) this.#compareService(key, take(services, key));
    if (self.server) take(services, localKey(DEFAULT, SERVER_SERVICE));
    for (const { key } of services.values()) this.#dirty.services.add(key);
    for (const key of this.state.checks.keys()) this.#compareCheck(key, take(checks, key));
    for (const { key } of checks.values()) this.#dirty.checks.add(key);
  }

  #compareService(key: string, listed: Service | undefined): void {
    const own = this.state.service(key);
    if (listed && own.current.enableTagOverride && !this.#dirty.services.has(key)) {
      own.current = { ...own.current, tags: listed.tags };
      this.state.changes.tell({ kind: 'tags', key });
    }
    if (!listed || !equals(ServiceSchema, { ...own.current, node: listed.node }, listed)) this.#dirty.services.add(key);
  }

  #compareCheck(key: string, listed: Check | undefined): void {
    const own = this.state.published(this.state.check(key));
    const output = listed && this.#heldBack.has(key) ? listed.output : own.output;
    if (!listed || !equals(CheckSchema, { ...own, node: listed.node, output }, listed)) this.#dirty.checks.add(key);
  }

  /** An immediate retry would be refused again, so a refused entry waits for the next full sync. */
  readonly #ignoreRefusal = (error: unknown): undefined => {
    const isRefusal = hasCode(error, 'permission_denied') || hasCode(error, 'invalid_argument');
    if (!isRefusal && !(error instanceof QuotaExceeded)) throw error;
    this.#logRefusal(error);
  };

  /**
   * Sends the entries that are marked now. One that fails stays marked, and does not block the others, with one
   * exception: services wait for the node's checks, or they would be listed as healthy on a node that is not.
   */
  async #push(): Promise<void> {
    const faults: unknown[] = [];
    const sendAll = async (
      dirty: Set<string>,
      keys: string[],
      send: (key: string) => Promise<unknown>,
    ): Promise<void> => {
      const sendOne = async (key: string): Promise<void> => {
        try {
          await send(key).catch(this.#ignoreRefusal);
        } catch (error) {
          dirty.add(key);
          faults.push(error);
        }
      };
      for (let start = 0; start < keys.length && this.#isRunning; start += WRITES_AT_ONCE) {
        const sending = keys.slice(start, start + WRITES_AT_ONCE).filter((key) => dirty.delete(key));
        await Promise.all(sending.map(sendOne));
      }
    };
    const { services, checks } = this.#dirty;
    const sendCheck = (key: string): Promise<unknown> => this.#writer.sendCheck(key);
    // All keys are taken at once. What is marked from here on is for the next push, which sends it in this order too.
    const [serviceKeys, checkKeys] = [[...services], [...checks]];
    const isOfNode = (key: string): boolean => this.state.checks.get(key)?.definition.check.serviceId === '';
    await sendAll(checks, checkKeys.filter(isOfNode), sendCheck);
    if (faults.length > 0) throw faults[0];
    await sendAll(services, serviceKeys, (key) => this.#sendService(key));
    await sendAll(checks, checkKeys, sendCheck);
    if (faults.length > 0) throw faults[0];
  }

  // A service is sent together with its checks. They need separate writes only if the service is refused.
  async #sendService(key: string): Promise<void> {
    const checks = (this.state.services.has(key) ? this.state.checksOf(key) : []).map((own) =>
      keyOfCheck(own.definition),
    );
    for (const check of checks) this.#dirty.checks.delete(check);
    try {
      await this.#writer.sendService(key);
      const verb = this.state.services.has(key) ? 'registered in' : 'removed from';
      this.options.log.info({ service: partsOf(key).id }, `the service was ${verb} the catalog`);
    } catch (error) {
      if (error instanceof QuotaExceeded) for (const check of checks) this.#dirty.checks.add(check);
      throw error;
    }
  }
}

type Listed<T> = Map<string, { readonly key: string; readonly data: T }>;

/** The catalog's IDs match in any letter case. */
function byKey<T extends { id: string }>(stored: readonly { id?: { namespace: string }; data?: T }[] = []): Listed<T> {
  const entries = stored.flatMap(({ id, data }) =>
    data ? [{ key: localKey(id?.namespace ?? '', data.id), data }] : [],
  );
  return new Map(entries.map((entry) => [entry.key.toLowerCase(), entry]));
}

function take<T>(entries: Listed<T>, key: string): T | undefined {
  const entry = entries.get(key.toLowerCase());
  entries.delete(key.toLowerCase());
  return entry?.data;
}
