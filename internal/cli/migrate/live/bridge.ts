// The running bridge. It keeps no state of its own that matters: after a restart it compares both sides again.
import { setMaxListeners } from 'node:events';
import {
  type Migration,
  Migration_Phase,
  ReportSchema,
  StartSchema,
} from '../../../../gen/praetor/migration/v1/migration_pb.js';
import { repeat } from '../../../lib/async/repeat.js';
import { shared } from '../../../lib/async/serial.js';
import { sameData } from '../../../lib/collections/plain-data.js';
import { shortened } from '../../../lib/errors.js';
import type { HttpApi } from '../../../lib/http/http-api.js';
import { sleep, systemClock } from '../../../lib/time/clock.js';
import { expireInConsul } from '../../../server/migration/consul-api.js';
import { printError } from '../../command.js';
import type { SectionCopy } from '../section-copy.js';
import { type Calls, consulMembers, type Member, remaining, WAIT } from './calls.js';
import { CATALOG_PATHS, CatalogBridge } from './catalog-bridge.js';
import { indexAt, ObjectBridge } from './object-bridge.js';
import { Rounds } from './rounds.js';
import { strayWrites } from './stray-writes.js';

const REPORT_MS = 1000;
const MEMBERS_MS = 250;
const RETRY_MS = 500;
/** Blocking queries miss some changes, such as those of most kinds of config entry. */
const POLL_MS = 2000;
const FULL_COMPARISON_MS = 60_000;
const MOST_LINES = 50;
const LONGEST_LINE = 500;

export class Bridge {
  readonly #stopping = new AbortController();
  readonly #catalog: CatalogBridge;
  readonly #objects: ObjectBridge;
  readonly #rounds: readonly [catalog: Rounds, objects: Rounds];
  #consulIndex = 0;
  #reportedSync = -1;
  #said = new Set<string>();

  constructor(
    private readonly consul: HttpApi,
    private readonly calls: Calls,
    copies: readonly SectionCopy[],
    private migration: Migration,
    private stray: readonly string[],
  ) {
    this.#catalog = new CatalogBridge(consul, calls);
    this.#objects = new ObjectBridge(consul, calls, copies);
    const finished = (): void => {
      this.#sayNews();
      if (this.#synced > this.#reportedSync) this.#report().catch(() => {});
    };
    this.#rounds = [
      new Rounds(() => this.#catalog.round(this.migration.cutOver?.index), finished),
      new Rounds(() => (this.#isCutOver ? this.#findStrayWrites() : this.#objects.round()), finished),
    ];
    for (const rounds of this.#rounds) rounds.request(migration.syncRequests);
  }

  /** Resolves to true if the migration has ended, and to false if the bridge was interrupted. */
  async run(interrupted: AbortSignal): Promise<boolean> {
    const signal = AbortSignal.any([interrupted, this.#stopping.signal]);
    setMaxListeners(0, signal);
    const [catalog, objects] = this.#rounds;
    const every = (ms: number, step: () => unknown, failed = (): void => {}): Promise<void> =>
      repeat(ms, signal, async () => step(), failed);
    await Promise.all([
      catalog.run(signal),
      objects.run(signal),
      this.#followRecord(signal),
      this.#watch(this.consul, CATALOG_PATHS.consul, catalog, signal),
      this.#watch(this.calls.api, CATALOG_PATHS.praetor, catalog, signal),
      ...this.#objects.lists.map((path) => this.#watch(this.consul, path, objects, signal)),
      every(MEMBERS_MS, () => this.#pollMembers(), catalog.wake),
      every(POLL_MS, () => [objects.wake(), this.#catalog.isUnsettled && catalog.wake()]),
      every(FULL_COMPARISON_MS, () => [this.#objects.forget(), catalog.wake()]),
      every(REPORT_MS, () => this.#report()),
      // Praetor's leader does the same, unless it is Praetor that is away.
      every(REPORT_MS, () => catalog.lagMs > this.migration.expireAfterMs && expireInConsul(this.consul)),
    ]);
    return this.#stopping.signal.aborted;
  }

  get #isCutOver(): boolean {
    return this.migration.phase === Migration_Phase.CUT_OVER;
  }

  get #synced(): number {
    return Math.min(...this.#rounds.map(({ synced }) => synced));
  }

  get #problems(): string[] {
    return [...new Set(this.#rounds.flatMap(({ problems }) => problems))];
  }

  async #followRecord(signal: AbortSignal): Promise<void> {
    for (let after: number | undefined; !signal.aborted; ) {
      const state = await this.calls.state(after, signal).catch(() => sleep(systemClock, RETRY_MS, signal));
      after = state?.index;
      if (!state) continue;
      if (!state.migration) return this.#stopping.abort();
      this.migration = state.migration;
      for (const rounds of this.#rounds) rounds.request(state.migration.syncRequests);
    }
  }

  async #watch(api: HttpApi, path: string, rounds: Rounds, signal: AbortSignal): Promise<void> {
    for (let seen = 0; !signal.aborted; ) {
      const index = await indexAt(api, path, seen ? { index: String(seen), wait: WAIT } : {}, signal).catch(() => -1);
      if (api === this.consul) this.#consulIndex = Math.max(this.#consulIndex, index);
      if (index !== seen) rounds.wake();
      seen = Math.max(0, index);
      if (index <= 0) await sleep(systemClock, index < 0 ? RETRY_MS : POLL_MS, signal);
    }
  }

  /** Consul has no blocking query for its members. */
  async #pollMembers(): Promise<void> {
    const members = await consulMembers(this.consul);
    if (!sameData([...members.values()], [...this.#catalog.members.values()])) this.#rounds[0].wake();
    const gossip = gossipOf(members);
    if (gossip.length > 0 && !sameData(gossip, this.migration.gossip))
      await this.calls.run('update', StartSchema, { migration: { ...this.migration, gossip } });
  }

  async #findStrayWrites(): Promise<string[]> {
    const { cutOver } = this.migration;
    await consulMembers(this.consul);
    const found = cutOver ? await strayWrites(this.consul, cutOver, this.#objects.lists) : [];
    await consulMembers(this.consul);
    this.stray = [...found, ...this.#catalog.strayNodes];
    return [];
  }

  readonly #report = shared(async () => {
    const [catalog, objects] = this.#rounds;
    const namesOf = (kind: Member['kind']): string[] => remaining(this.#catalog.members, kind).map(({ name }) => name);
    const brief = (lines: readonly string[]): string[] =>
      lines.slice(0, MOST_LINES).map((line) => shortened(line, LONGEST_LINE));
    const synced = this.#synced;
    // Until the first round has ended, a report would claim that mirrors from before a restart are recent.
    if (catalog.synced < 0) return;
    await this.calls.run('report', ReportSchema, {
      catalogLagMs: catalog.lagMs,
      objectsLagMs: objects.lagMs,
      synced,
      consulIndex: Math.max(this.#consulIndex, this.#objects.highestIndex, this.#catalog.highestIndex),
      consulServers: namesOf('server'),
      consulClients: namesOf('client'),
      praetorAgents: this.#catalog.praetorAgents,
      problems: brief(this.#problems),
      strayWrites: brief(this.stray),
    });
    this.#reportedSync = synced;
  });

  #sayNews(): void {
    const isWell = this.#synced >= 0 && this.#problems.length === 0;
    const state = this.#isCutOver
      ? 'Praetor is the home. The bridge mirrors the catalog until "praetor migrate -finish"'
      : 'The bridge is up to date';
    const lines = new Set([...this.#problems, ...this.stray, ...(isWell ? [state] : [])]);
    for (const line of lines) if (!this.#said.has(line)) printError(`${new Date().toISOString()} ${line}`);
    this.#said = lines;
  }
}

export function gossipOf(members: ReadonlyMap<string, Member>): string[] {
  return remaining(members, 'server').map(({ address }) => address);
}
