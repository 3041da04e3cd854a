import { create, fromBinary } from '@bufbuild/protobuf';
import {
  type Item,
  ItemSchema,
  ItemsSchema,
  type Manifest,
  OutcomeSchema,
  StatusSchema,
} from '../../../gen/praetor/replication/v1/replication_pb.js';
import {
  type ControllerContext,
  defineCommand,
  isDeleting,
  PraetorError,
  type Transaction,
} from '../../../sdk/authoring.js';
import { sleep, systemClock, withDeadline } from '../../lib/clock.js';
import { hasCode, messageOf } from '../../lib/errors.js';
import { complaint } from '../../lib/repeat.js';
import { isReplica, type Primary, Progress, type Replicated, STAMP } from './replicated.js';
import { BATCH, type Source } from './source.js';

const RETRY_MS = 1000;
/** With no news for this long, the copies themselves are looked at again: a restore may have replaced them. */
const RESYNC_MS = 60_000;

/** Stores copies, and deletes those of what has gone. An item that fails holds no other back. */
export const applyCopies = defineCommand({
  name: 'replication.apply',
  input: ItemsSchema,
  output: OutcomeSchema,
  run(tx, { items }) {
    if (!tx.caller.system)
      throw new PraetorError('permission_denied', 'Permission denied: only a server stores copies');
    const failures: Record<number, string> = {};
    for (const [position, item] of items.entries()) {
      try {
        applyOne(tx, item);
      } catch (error) {
        if (!(error instanceof PraetorError)) throw error;
        failures[position] = error.message;
      }
    }
    return { failures };
  },
});

function applyOne(tx: Transaction, { type: id, namespace, name, stamp, data }: Item): void {
  const type = tx.types().find((each) => each.id === id);
  if (!type) throw new Error(`the type ${id} is not registered`);
  const stored = tx.get(type, { namespace, name });
  if (!data) return tx.delete(type, { namespace, name });
  if (stored && isDeleting(stored)) throw new PraetorError('aborted', `${id} ${name} is still being deleted here`);
  tx.write(type, {
    namespace,
    name,
    metadata: { ...stored?.metadata, [STAMP]: stamp },
    data: fromBinary(type.schema, data),
  });
}

/** Keeps a secondary datacenter's copies in line with the primary's originals. It runs on the leader. */
export class Replicator {
  status = create(StatusSchema);

  /** `all` are in the order in which they depend on each other. */
  constructor(
    private readonly all: readonly Replicated[],
    private readonly primary: Primary,
    private readonly source: Source,
  ) {}

  readonly run = async (context: ControllerContext): Promise<void> => {
    const { signal, clock, log } = context;
    const complain = complaint(log, 'warn', `replication from ${this.primary.name} failed, and will be tried again`);
    const status = create(StatusSchema, { running: true });
    this.status = status;
    let held: Map<string, Item> | undefined;
    let [index, heldAt] = [0, 0];
    while (!signal.aborted) {
      try {
        const answer = await this.#nextManifest(index, signal);
        const start = performance.now();
        if (!held || start - heldAt >= RESYNC_MS) [held, heldAt] = [await this.#survey(context), start];
        index = answer.index;
        await this.#follow(answer.value, index, held, context);
        status.lastSuccess = clock.now().getTime();
        // However busy the primary is, this takes at most half of the time.
        await sleep(systemClock, performance.now() - start, signal);
      } catch (error) {
        if (signal.aborted) break;
        Object.assign(status, { lastError: clock.now().getTime(), lastErrorMessage: messageOf(error) });
        complain(error);
        [held, index] = [undefined, 0];
        await sleep(systemClock, RETRY_MS, signal);
      }
    }
    status.running = false;
  };

  async #nextManifest(index: number, lifetime: AbortSignal): Promise<{ value: Manifest; index: number }> {
    const types = this.all.map(({ type }) => type.id);
    const ask = (signal?: AbortSignal): Promise<{ value: Manifest; index: number }> =>
      this.primary.ask(
        this.source.manifest,
        { types },
        { token: this.primary.replicationToken(), isUpkeep: true, wait: signal && { index, signal } },
      );
    if (index === 0) return await ask();
    return await withDeadline(RESYNC_MS, lifetime, ask).catch((error: unknown) =>
      hasCode(error, 'canceled') && !lifetime.aborted ? ask() : Promise.reject(error),
    );
  }

  /** What this datacenter has, of what the primary is to decide on. */
  async #survey({ client }: ControllerContext): Promise<Map<string, Item>> {
    const held = new Map<string, Item>();
    for (const { type, isLocal, keepsOwn } of this.all) {
      for (const resource of await client.list(type, type.scope === 'namespace' ? { namespace: '*' } : {})) {
        if (isLocal?.(resource.data) || isDeleting(resource) || (keepsOwn && !isReplica(resource))) continue;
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
    const wanted = new Set(items.map(keyOf));
    const gone = [...held.values()].filter((item) => !wanted.has(keyOf(item)) && !refusals[item.type]);
    const changed = items.filter((item) => held.get(keyOf(item))?.stamp !== item.stamp);
    const faults = new Map(Object.entries(refusals));
    // Revocations come first, and a token before the policies that hold it back.
    const steps = [...gone.sort((a, b) => this.#rankOf(b) - this.#rankOf(a)), ...changed];
    for (let next = 0; next < steps.length; next += BATCH) {
      const batch = steps.slice(next, next + BATCH);
      const ready = [
        ...batch.filter((item) => !wanted.has(keyOf(item))),
        ...(await this.#fetch(batch.filter((item) => wanted.has(keyOf(item))))),
      ];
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

  async #fetch(items: Item[]): Promise<Item[]> {
    if (items.length === 0) return [];
    return (
      await this.primary.ask(this.source.fetch, { items }, { token: this.primary.replicationToken(), isUpkeep: true })
    ).value.items;
  }

  #rankOf(item: Item): number {
    return this.all.findIndex(({ type }) => type.id === item.type);
  }
}

function keyOf({ type, namespace, name }: Item): string {
  return `${type}/${namespace}/${name}`;
}
