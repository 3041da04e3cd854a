// Keeps the KV history within its limits of age and size.
import { PruningSchema } from '../../../gen/praetor/kv/v1/commands_pb.js';
import type { Version as VersionData } from '../../../gen/praetor/kv/v1/kv_pb.js';
import {
  type ControllerContext,
  defineCommand,
  defineRunnable,
  type Module,
  PraetorError,
  type Resource,
  type Transaction,
} from '../../../sdk/authoring.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { type HistoryLimits, keepVersions, sizeOf, slotOf, Version } from './history.js';

const STEP = 1000;
const PASS_EVERY_MS = 60_000;
const LOOK_EVERY_MS = 500;
/**
 * A pruning pass starts early once this fraction of the limit has been added. If the history is over the limit, the
 * pass frees this much extra.
 */
const SLACK = 1 / 8;
/** The history takes at most this share of the quota on the state. */
const QUOTA_SHARE = 1 / 12;
/** Above this share of the quota no version is added, so that every delete makes room at once. */
const PAUSED_ABOVE = 0.9;

/** A version that a pass has kept: when it was replaced, and its size. */
interface Kept {
  readonly time: number;
  readonly size: number;
}

/** With history off, it only deletes the versions that an earlier configuration kept. */
export function historyParts(limits: HistoryLimits): Pick<Module, 'commands' | 'reactions' | 'runnables'> {
  const { versions, maxAgeMs } = limits;
  const maxBytesIn = ({ stateSize }: Transaction): number =>
    Math.min(limits.maxBytes, stateSize.quotaBytes * QUOTA_SHARE);
  // Versions that exceed the bound together are all pruned at once, so more of them would only waste memory.
  const roomBytes = (tx: Transaction): number =>
    tx.stateSize.bytes > tx.stateSize.quotaBytes * PAUSED_ABOVE ? 0 : maxBytesIn(tx) * (1 + SLACK);
  let grownBytes = 0;
  const prune = defineCommand({
    name: 'kv.prune-history',
    input: PruningSchema,
    output: PruningSchema,
    run(tx, { after, cutoff }) {
      if (!tx.caller.system)
        throw new PraetorError('permission_denied', 'Permission denied: only the server prunes the history');
      const [namespace = '', name = ''] = after.split(/\/(.*)/s);
      const step = tx.list(Version, { namespace: '*', after: { namespace, name }, limit: STEP });
      const last = step.length < STEP ? undefined : step.at(-1)?.id;
      const isKept = (version: Resource<VersionData>): boolean =>
        version.data.ended > cutoff && slotOf(version) < versions;
      for (const version of step) if (!isKept(version)) tx.delete(Version, version.id);
      const kept = step.filter(isKept).map(({ data }) => data);
      return {
        after: last ? `${last.namespace}/${last.name}` : '',
        times: kept.map(({ ended }) => ended),
        sizes: kept.map(sizeOf),
        maxBytes: maxBytesIn(tx),
      };
    },
  });
  const pass = async ({ run }: ControllerContext, cutoff: number): Promise<{ kept: Kept[]; maxBytes: number }> => {
    const kept: Kept[] = [];
    for (let after = ''; ; ) {
      const step = await run(prune, { after, cutoff });
      for (const [position, time] of step.times.entries()) kept.push({ time, size: step.sizes[position] ?? 0 });
      if (!step.after) return { kept, maxBytes: step.maxBytes };
      after = step.after;
    }
  };
  const pruner = defineRunnable({
    name: 'kv/history',
    async run(context) {
      const { clock, signal } = context;
      do {
        const start = clock.now().getTime();
        grownBytes = 0;
        const { kept, maxBytes } = await pass(context, start - maxAgeMs);
        const cutoff = cutoffFor(kept, maxBytes);
        if (cutoff !== undefined) await pass(context, cutoff);
        const isDue = (): boolean =>
          grownBytes > maxBytes * SLACK || Math.abs(clock.now().getTime() - start) >= PASS_EVERY_MS;
        while (versions > 0 && !isDue() && !signal.aborted) await sleep(systemClock, LOOK_EVERY_MS, signal);
      } while (versions > 0 && !signal.aborted);
    },
  });
  const grown = (bytes: number): void => {
    grownBytes += bytes;
  };
  return {
    commands: [prune],
    runnables: [pruner],
    reactions: versions > 0 ? [keepVersions(versions, roomBytes, grown)] : [],
  };
}

/** The time up to which versions must be deleted. Undefined if they all fit. */
function cutoffFor(kept: Kept[], maxBytes: number): number | undefined {
  if (kept.reduce((sum, { size }) => sum + size, 0) <= maxBytes) return undefined;
  let room = maxBytes * (1 - SLACK);
  for (const { time, size } of kept.sort((a, b) => b.time - a.time)) {
    room -= size;
    if (room < 0) return time;
  }
  return undefined;
}
