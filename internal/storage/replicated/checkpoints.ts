// A checkpoint moves the log's entries into rows, so that the log stays short and a hot key is stored once.
import { Pacer } from '../../lib/async/pacer.js';
import type { Row } from '../backend.js';
import { InconsistentState } from '../load.js';
import { decodeBatch } from './batch-encoding.js';
import type { LogCheckpoint, LogEntry, ReplicatedLog, StoredLog } from './log.js';

export type NetEffect = Pick<LogCheckpoint, 'replaces' | 'writes'>;

/** What the entries after `after`, up to and including `upTo`, come to. */
export async function netEffectOf(
  entries: AsyncIterable<LogEntry> | Iterable<LogEntry>,
  after: number,
  upTo: number,
): Promise<NetEffect> {
  const writes = new Map<string, Uint8Array | undefined>();
  const pacer = new Pacer();
  let [replaces, number] = [false, after];
  for await (const entry of entries) {
    if (entry.number !== ++number) throw new InconsistentState(`batch ${number} is missing from the log`);
    for (const transaction of await decodeBatch(entry.data)) {
      if (transaction.replaces) writes.clear();
      replaces ||= transaction.replaces === true;
      for (const { key, value } of transaction.writes) {
        writes.set(key, value);
        if (pacer.due()) await pacer.pause();
      }
    }
  }
  if (number !== upTo) throw new InconsistentState(`batch ${number + 1} is missing from the log`);
  return { replaces, writes };
}

/** The whole state as of the head: the checkpoint's rows, with the later entries laid over them. */
export async function* rowsAtHead(stored: StoredLog): AsyncGenerator<readonly Row[]> {
  const { replaces, writes } = await netEffectOf(stored.entries(), stored.checkpoint, stored.head.number);
  if (!replaces && stored.checkpoint > 0)
    for await (const page of stored.rows(writes)) yield page.filter(({ key }) => !writes.has(key));
  yield [...writes].flatMap(([key, value]) => (value ? [{ key, value }] : []));
}

/** Moves all the entries that the log has now into the rows. */
export async function writeCheckpoint(log: ReplicatedLog, term: string, signal: AbortSignal): Promise<void> {
  const checkpoint = await log.read(async (stored): Promise<LogCheckpoint> => {
    const [previous, { number }] = [stored.checkpoint, stored.head];
    return { term, previous, number, ...(await netEffectOf(stored.entries(), previous, number)) };
  });
  if (checkpoint.number > checkpoint.previous) await log.writeCheckpoint(checkpoint, signal);
}
