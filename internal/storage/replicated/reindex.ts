// Raises the indexes in a store that has gone back in time. A server does so before it loads that store, so it is not the
// leader. It takes a term of its own, which fences any leader that has not noticed.
import { PraetorError } from '../../lib/errors.js';
import { sleep } from '../../lib/time/clock.js';
import type { Batch } from '../backend.js';
import { encodeBatch } from './batch-encoding.js';
import type { Context } from './context.js';
import type { LogHead, LogUpdate, StoredLog } from './log.js';

/** Servers that notice together would otherwise take the term from each other for ever. */
const TERM_PREFIX = 'reindex-';
const ATTEMPTS = 10;

/** `load` resolves to the batch to append, or to nothing if the store no longer needs one. */
export async function reindex(
  context: Context,
  seen: Omit<LogUpdate, 'entry'>,
  load: (stored: StoredLog) => Promise<(() => Promise<Batch>) | undefined>,
): Promise<void> {
  const { log, runtime, signal, electionMs } = context;
  if (isOthers(seen.head) && seen.isLeaderAlive) throw busy('another server is raising the indexes');
  const head = await takeTerm(context, seen.head.term);
  const done = new AbortController();
  void (async () => {
    for (; !done.signal.aborted && !signal.aborted; await sleep(runtime, electionMs / 2, done.signal))
      await log.renewTerm(head.term).catch(() => {});
  })();
  try {
    const build = await log.read(async (stored) => (stored.head.term === head.term ? await load(stored) : undefined));
    if (!build) return;
    const entry = {
      number: head.number + 1,
      batchId: runtime.randomId(),
      previousBatchId: head.batchId,
      data: await encodeBatch(await build()),
    };
    await log.append(head, entry);
  } finally {
    done.abort();
    await log.endTerm(head.term).catch(() => {});
  }
}

async function takeTerm({ id, log, runtime, leaseMs }: Context, seenTerm: string): Promise<LogHead> {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const head = await log.readHead(true);
    if (isOthers(head) && head.term !== seenTerm) throw busy('another server is raising the indexes');
    const next = {
      epoch: head.epoch + 1,
      term: TERM_PREFIX + runtime.randomId(),
      leader: id,
      number: head.number,
      batchId: head.batchId,
    };
    // The lease is long, since building the batch keeps this process busy.
    if (await log.startTerm(head, next, 3 * leaseMs)) return next;
    // A busy leader moves the head faster than a compare-and-set could follow. Without its lease, it stops appending.
    await log.endTerm(head.term);
  }
  throw busy('the leader could not be stopped');
}

function isOthers({ term }: LogHead): boolean {
  return term.startsWith(TERM_PREFIX);
}

function busy(reason: string): PraetorError {
  return new PraetorError('unavailable', `the store has gone back in time, and ${reason}`);
}
