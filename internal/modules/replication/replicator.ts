import { setTimeout as delay } from 'node:timers/promises';
import { create } from '@bufbuild/protobuf';
import type { Status } from '../../../gen/praetor/replication/v1/replication_pb.js';
import {
  type Item,
  ItemSchema,
  type Manifest,
  StatusSchema,
} from '../../../gen/praetor/replication/v1/replication_pb.js';
import { type ControllerContext, isDeleting } from '../../../sdk/authoring.js';
import { failureLogger } from '../../lib/async/repeat.js';
import { hasCode, messageOf } from '../../lib/errors.js';
import { sleep, systemClock, withDeadline } from '../../lib/time/clock.js';
import { applyCopies } from './apply.js';
import { removedAmong } from './removals.js';
import { type Primary, Progress, type Replicated, STAMP } from './replicated.js';
import { BATCH, type Source } from './source.js';

const RETRY_MS = 1000;
const CATCH_UP_MS = 2000;
/** After this long without a change, the local copies are compared again, because a restore may have replaced them. */
const RESYNC_MS = 60_000;

/** Keeps a secondary datacenter's copies in line with the primary's originals. It runs on the leader. */
export class Replicator {
  status = create(StatusSchema);

  private readonly all: readonly Replicated[];

  /** The types are in the order in which they depend on each other. */
  constructor(
    private readonly offered: readonly Replicated[],
    private readonly primary: Primary,
    private readonly source: Source,
  ) {
    this.all = offered.filter(({ isLeftOut }) => !isLeftOut);
  }

  readonly run = async (context: ControllerContext): Promise<void> => {
    const { signal, clock, log } = context;
    const logFailure = failureLogger(
      log,
      'warn',
      `replication from ${this.primary.name} failed, and will be tried again`,
    );
    await this.#dropLeftOut(context);
    const status = create(StatusSchema, { running: true });
    this.status = status;
    let held: Map<string, Item> | undefined;
    let [index, heldAt] = [0, 0];
    while (!signal.aborted) {
      try {
        const answer = await this.#nextManifest(index, signal);
        const start = performance.now();
        if (!held || start - heldAt >= RESYNC_MS) [held, heldAt] = [await this.#localCopies(this.all, context), start];
        index = answer.index;
        await this.#follow(answer.value, index, held, context);
        status.lastSuccess = clock.now().getTime();
        // Sleeping as long as the sync took limits replication to half of the time, however busy the primary is.
        await sleep(systemClock, performance.now() - start, signal);
      } catch (error) {
        if (signal.aborted) break;
        Object.assign(status, { lastError: clock.now().getTime(), lastErrorMessage: messageOf(error) });
        logFailure(error);
        [held, index] = [undefined, 0];
        await sleep(systemClock, RETRY_MS, signal);
      }
    }
    status.running = false;
  };

  /** Resolves once all that the primary has now has been copied, or soon if that is not to be expected. */
  async catchUp(statusOnLeader: () => Promise<Status>): Promise<void> {
    const deadline = performance.now() + CATCH_UP_MS;
    const types = this.all.map(({ type }) => type.id);
    const { index } = await this.primary.ask(this.source.index, { types }, this.#inBackground());
    for (let pauseMs = 2; performance.now() < deadline; pauseMs *= 1.5) {
      const { indexes, lastError, lastSuccess } = await statusOnLeader();
      if (lastError > lastSuccess || types.every((type) => (indexes[type] ?? 0) >= index)) return;
      await delay(pauseMs);
    }
  }

  #inBackground(): { token: string; isBackground: true } {
    return { token: this.primary.replicationToken(), isBackground: true };
  }

  // Deletes the copies of types that are no longer replicated. Otherwise stale ones would become valid if replication
  // were turned on again.
  async #dropLeftOut(context: ControllerContext): Promise<void> {
    const leftOut = this.offered.filter(({ isLeftOut }) => isLeftOut);
    for (const { type } of leftOut) await context.client.delete(Progress, type.id);
    const copies = [...(await this.#localCopies(leftOut, context)).values()].filter(({ stamp }) => stamp);
    for (let next = 0; next < copies.length; next += BATCH)
      await context.run(applyCopies, { items: copies.slice(next, next + BATCH) });
  }

  async #nextManifest(index: number, lifetime: AbortSignal): Promise<{ value: Manifest; index: number }> {
    const types = this.all.map(({ type }) => type.id);
    const ask = (signal?: AbortSignal): Promise<{ value: Manifest; index: number }> =>
      this.primary.ask(this.source.manifest, { types }, { ...this.#inBackground(), wait: signal && { index, signal } });
    if (index === 0) return await ask();
    return await withDeadline(RESYNC_MS, lifetime, ask).catch((error: unknown) =>
      hasCode(error, 'canceled') && !lifetime.aborted ? ask() : Promise.reject(error),
    );
  }

  /** This datacenter's copies of the replicated types. */
  async #localCopies(types: readonly Replicated[], { client }: ControllerContext): Promise<Map<string, Item>> {
    const held = new Map<string, Item>();
    for (const { type, isLocal } of types) {
      for (const resource of await client.list(type, type.scope === 'namespace' ? { namespace: '*' } : {})) {
        if (isLocal?.(resource.data) || isDeleting(resource)) continue;
        const { namespace, name } = resource.id;
        const item = create(ItemSchema, { type: type.id, namespace, name, stamp: resource.metadata[STAMP] });
        held.set(keyOf(item), item);
      }
    }
    return held;
  }

  async #follow(
    { items, refusals }: Manifest,
    index: number,
    held: Map<string, Item>,
    context: ControllerContext,
  ): Promise<void> {
    const gone = await this.#gone(items, refusals, held);
    const changed = items.filter((item) => held.get(keyOf(item))?.stamp !== item.stamp);
    const faults = new Map(Object.entries(refusals));
    // Deletes come first, and a token is deleted before the policies that restrict it. They have their own commands,
    // since a state that is at its quota refuses a command that also adds data.
    const revocations = [...gone].sort((a, b) => this.#rankOf(b) - this.#rankOf(a));
    for (const batch of [...batchesOf(revocations), ...batchesOf(changed)]) {
      const ready = batch.some((item) => gone.has(item)) ? batch : await this.#fetch(batch);
      const { failures } = await context.run(applyCopies, { items: ready });
      for (const [position, item] of ready.entries()) {
        const failure = failures[position];
        if (failure) faults.set(item.type, failure);
        else if (item.data) held.set(keyOf(item), { ...item, data: undefined });
        else held.delete(keyOf(item));
      }
    }
    for (const { type } of this.all.filter((each) => !faults.has(each.type.id))) {
      if (!(await context.client.read(Progress, type.id)))
        await context.client.write(Progress, { name: type.id, data: {} });
      this.status.indexes[type.id] = index;
    }
    if (faults.size > 0) throw new Error([...faults].map((fault) => fault.join(': ')).join('; '));
  }

  async #gone(items: readonly Item[], refusals: Manifest['refusals'], held: Map<string, Item>): Promise<Set<Item>> {
    const wanted = new Map(items.map((item) => [keyOf(item), uidOf(item)]));
    const gone = new Set<Item>();
    for (const item of held.values()) {
      const uid = wanted.get(keyOf(item));
      if (refusals[item.type] || uid === uidOf(item)) continue;
      if (this.all[this.#rankOf(item)]?.holdsData ? await this.#wasRemoved(item) : uid === undefined) gone.add(item);
    }
    return gone;
  }

  async #wasRemoved(item: Item): Promise<boolean> {
    return (
      item.stamp !== '' &&
      (await this.primary.ask(removedAmong, { uids: [uidOf(item)] }, this.#inBackground())).value.uids.length > 0
    );
  }

  async #fetch(items: Item[]): Promise<Item[]> {
    return (await this.primary.ask(this.source.fetch, { items }, this.#inBackground())).value.items;
  }

  #rankOf(item: Item): number {
    return this.all.findIndex(({ type }) => type.id === item.type);
  }
}

function batchesOf(items: readonly Item[]): Item[][] {
  return Array.from({ length: Math.ceil(items.length / BATCH) }, (_, n) => items.slice(n * BATCH, (n + 1) * BATCH));
}

function keyOf({ type, namespace, name }: Item): string {
  return `${type}/${namespace}/${name}`;
}

function uidOf({ stamp }: Item): string {
  return stamp.split('/')[0] ?? '';
}
