import { setMaxListeners } from 'node:events';
import type { Gossip } from '../../gossip/gossip.js';
import { Listeners } from '../../lib/async/listeners.js';
import type { Live } from '../../lib/async/live.js';
import { shuffled } from '../../lib/collections/shuffle.js';
import { messageOf, PraetorError } from '../../lib/errors.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { AddressBook, type KnownServer } from '../address-book.js';
import { channelKeysOf } from '../port/handshake.js';
import { INVALID_CERTIFICATE, type PortRules } from '../port/rules.js';
import { Connection } from './connection.js';

const RETRY_MS = 100;
/** Agents change servers periodically, so that a server that was down gets its share of them again. */
const REBALANCE_MS = 180_000;
/** The minimum time on one server. If all servers have the same problem, switching more often would only add load. */
const SHORTEST_STAY_MS = 1000;

/** The gossip tag of a server that has yet to load the state. */
export const LOADING_TAG = 'loading';

export interface LinkOptions {
  readonly id: string;
  /** The pool that the servers are found in. */
  readonly gossip: Gossip;
  readonly datacenter: string;
  /** True if this agent is a server. Its link leads to another datacenter, or to its leader. */
  readonly isOfServer?: boolean;
  /** Which servers may be called. By default, all. */
  readonly accepts?: (server: KnownServer) => boolean;
  readonly channel: 'agent' | 'enrol';
  readonly rules: Live<PortRules>;
  readonly bind: string;
  /** Called for each request that is not a background request. It throws to refuse one. */
  readonly throttle?: () => void;
  /** Told how each request that was meant for a server has ended. 'leaderless' includes reaching none. */
  readonly onOutcome?: (outcome: 'served' | 'failed' | 'leaderless') => void;
  /** Returns the reason if no server can be called yet. */
  readonly whyUnavailable?: () => string | undefined;
  /** How long a request waits for a server to become available. */
  readonly holdMs: number;
  readonly log: Logger;
}

/** Keeps an agent connected to one of the servers that gossip knows of in one datacenter. */
export class ServerLink {
  readonly book: AddressBook;
  /** Notified when a server is reached after the previous one was lost. */
  readonly reconnections = new Listeners();
  /** Notified when a server rejects this agent's certificate. */
  readonly refusals = new Listeners();
  readonly #open = new Set<Connection>();
  readonly #lifetime = new AbortController();
  #current: Connection | undefined;
  #dialling: Promise<Connection> | undefined;

  constructor(readonly options: LinkOptions) {
    this.book = new AddressBook(options.gossip.pool, options.datacenter, () => {});
    setMaxListeners(0, this.#lifetime.signal);
    options.gossip.pool.onChange(({ tags }) => {
      if (this.book.get(tags.id ?? '')?.status === 'alive') return;
      for (const connection of this.#open) if (connection.server.id === tags.id) connection.destroy();
    });
  }

  get isConnected(): boolean {
    return this.#current?.takesRequests === true;
  }

  /** Rejects if no server can be reached by the deadline, which is a `performance.now()` value. */
  async connection(deadline = performance.now() + this.options.holdMs, abandoned?: AbortSignal): Promise<Connection> {
    const { signal } = this.#lifetime;
    const current = this.#current;
    if (current && performance.now() - current.openedAt > REBALANCE_MS && this.book.alive().length > 1)
      current.retire();
    while (!this.#current?.takesRequests) {
      if (signal.aborted) throw new PraetorError('unavailable', 'the agent is stopping');
      this.#dialling ??= this.#dial().finally(() => {
        this.#dialling = undefined;
      });
      try {
        return await this.#dialling;
      } catch (error) {
        // If gossip has marked all servers of a datacenter as failed, it gets one attempt, so that callers can fail
        // over quickly.
        const isHopeless = this.options.gossip.config.kind === 'wan' && this.book.alive().length === 0;
        if (performance.now() + RETRY_MS > deadline || abandoned?.aborted || isHopeless) throw error;
      }
      await sleep(systemClock, RETRY_MS, signal);
    }
    return this.#current;
  }

  /**
   * Reports that a server answers, but has no leader or is not ready. Returns whether the next request goes to another
   * server.
   */
  reportUnready(connection: Connection): boolean {
    const mayMove = this.book.alive().length > 1 && performance.now() - connection.openedAt > SHORTEST_STAY_MS;
    if (mayMove) connection.retire();
    return mayMove;
  }

  close(): void {
    this.#lifetime.abort();
    this.disconnect();
  }

  /** The next request dials again. */
  disconnect(): void {
    for (const connection of this.#open) connection.destroy();
  }

  async #dial(): Promise<Connection> {
    const { id, gossip, channel, rules, bind, log } = this.options;
    const whyUnavailable = this.options.whyUnavailable?.();
    if (whyUnavailable) throw new PraetorError('unavailable', whyUnavailable);
    const credentials = { id, channelKeys: { [channel]: channelKeysOf(gossip.keyring) }, rules: rules.value };
    const faults: string[] = [];
    for (const server of this.#candidates()) {
      try {
        const connection = await Connection.open(server, channel, bind, credentials);
        this.#open.add(connection);
        connection.onClose(() => this.#open.delete(connection));
        if (this.#lifetime.signal.aborted) connection.destroy();
        log.debug({ server: server.name }, 'connected to a server');
        const wasLost = this.#current?.isLost;
        this.#current = connection;
        if (wasLost) this.reconnections.tell();
        return connection;
      } catch (error) {
        if (messageOf(error).includes(INVALID_CERTIFICATE)) this.refusals.tell();
        faults.push(`${server.name}: ${messageOf(error)}`);
      }
    }
    const reason =
      faults.length > 0
        ? `No server of ${this.options.datacenter} can be reached (${faults.join('; ')})`
        : 'No known Consul servers: this agent has joined none';
    throw new PraetorError('unavailable', reason);
  }

  /**
   * Live servers come first, and among them the most recently used comes last. Those that are loading follow. Failed
   * ones are included, since gossip may be wrong.
   */
  #candidates(): KnownServer[] {
    const { accepts = () => true } = this.options;
    const rank = ({ id, status, tags }: KnownServer): number =>
      status !== 'alive' ? 3 : tags[LOADING_TAG] ? 2 : Number(id === this.#current?.server.id);
    const known = this.book.all().filter((server) => ['alive', 'failed'].includes(server.status) && accepts(server));
    return shuffled(known).sort((a, b) => rank(a) - rank(b));
  }
}
