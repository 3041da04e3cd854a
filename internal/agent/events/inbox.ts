import type { Event, FiredEvent } from '../../../gen/praetor/event/v1/event_pb.js';
import { Listeners } from '../../lib/async/listeners.js';
import { failureLogger } from '../../lib/async/repeat.js';
import { writeDurably } from '../../lib/files/durable-file.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { compilePattern, MatchingBudget } from '../../lib/text/regexp.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { EVENTS_KEPT, eventsAfter } from '../../modules/event/index.js';
import type { Call } from '../../resource/access.js';
import type { Servers } from '../../resource/servers.js';
import { FIRST_INDEX } from '../../storage/state.js';
import type { LocalState } from '../local/local-state.js';
import type { StoredPosition } from './stored-position.js';

const RETRY_MS = 500;

export interface ReceivedEvent extends FiredEvent {
  data: Event;
}

/**
 * The events that are addressed to this agent. Each event's filters are matched once, on arrival, against the agent's
 * services at that time.
 */
export class Inbox {
  /** Oldest first. */
  events: readonly ReceivedEvent[] = [];
  /** The index up to which events have been seen. Undefined until a new agent has learnt where to start. */
  position: number | undefined;
  readonly changes = new Listeners();
  readonly #lifetime = new AbortController();
  #asking = new AbortController();
  #saving: Promise<void> | undefined;

  constructor(
    private readonly state: LocalState,
    private readonly servers: Servers,
    private readonly call: () => Call,
    private readonly log: Logger,
  ) {}

  /**
   * A new agent ignores events from before its first start. One that restarts gets those that it missed, and none
   * twice.
   */
  start({ file, index }: StoredPosition): void {
    this.position = index;
    void this.#follow(file);
  }

  /** Restarts the query, because the agent's token has changed. */
  askAgain(): void {
    this.#asking.abort();
  }

  /** Resolves once nothing more will be written. */
  async stop(): Promise<void> {
    this.#lifetime.abort();
    this.#asking.abort();
    await this.#saving;
  }

  async #follow(file: string | undefined): Promise<void> {
    const { signal } = this.#lifetime;
    const logFailure = failureLogger(this.log, 'debug', 'events cannot be followed for now');
    const logDiskFailure = failureLogger(this.log, 'warn', 'the place in the list of events could not be stored');
    // After a failure the servers may have a different state with lower indexes, so the first query does not block.
    for (let mayWait = false; !signal.aborted; ) {
      try {
        const after = this.position;
        this.#asking = new AbortController();
        const wait = mayWait && after ? { index: after, signal: this.#asking.signal } : undefined;
        const { value, index } = await this.servers.ask(
          eventsAfter,
          { afterIndex: after ?? Number.MAX_SAFE_INTEGER, node: this.state.node },
          this.call(),
          wait,
        );
        if (signal.aborted) return;
        // A lower index means that the state was replaced, so all its events are new.
        const isReset = after !== undefined && index < after;
        const reached = isReset ? FIRST_INDEX : index;
        if (file && (after === undefined || isReset || value.events.length > 0))
          this.#saving = writeDurably(file, String(reached)).catch(logDiskFailure);
        await this.#saving;
        this.#receive(value.events as ReceivedEvent[], reached);
        mayWait = true;
      } catch (error) {
        mayWait = false;
        if (!signal.aborted) logFailure(error);
        await sleep(systemClock, RETRY_MS, signal);
      }
    }
  }

  #receive(events: readonly ReceivedEvent[], index: number): void {
    const known = new Set(this.events.map(({ id }) => id));
    const taken = events.filter(({ id, data }) => !known.has(id) && this.#isForThisAgent(data));
    this.events = [...this.events, ...taken].slice(-EVENTS_KEPT);
    this.position = index;
    this.changes.tell();
  }

  #isForThisAgent({ name, nodeFilter, serviceFilter, tagFilter }: Event): boolean {
    const budget = new MatchingBudget();
    try {
      if (nodeFilter && !compilePattern(nodeFilter, budget).test(this.state.node)) return false;
      if (!serviceFilter) return true;
      const service = compilePattern(serviceFilter, budget);
      const tag = compilePattern(tagFilter, budget);
      return [...this.state.services.values()].some(
        ({ current }) =>
          (service.test(current.name) || service.test(current.id)) && (!tagFilter || current.tags.some(tag.test)),
      );
    } catch (error) {
      this.log.warn({ event: name, err: error }, "an event's filters could not be matched, so it was passed over");
      return false;
    }
  }
}
