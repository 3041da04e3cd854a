// The state of a replica's copy of the log, and its transitions. Nothing here does I/O.
//
// Invariants:
// 1. The replica holds exactly the entries up to `head.number`, each applied once and in order.
// 2. An entry is applied only if it names the last applied entry as its predecessor. So no repeat, gap or rewind in what
//    the log delivers can corrupt the replica: it leads to 'diverged', and to a new load.
// 3. `loads` changes whenever entries may have gone by unseen. Whoever waits to see an entry or a receipt go by must
//    then treat its outcome as unknown.
import { headAfter, isAfter } from './head.js';
import type { LogEntry, LogHead, LogUpdate } from './log.js';

interface Loaded {
  readonly head: LogHead;
  /** The last term that was seen with a running lease. It is empty once that lease has ended. */
  readonly liveTerm: string;
  readonly loads: number;
}

export type ReplicationState =
  /** Nothing has been loaded yet. */
  | { readonly phase: 'empty'; readonly head: undefined; readonly liveTerm: ''; readonly loads: 0 }
  /** The replica takes each update after `cursor`. Its own entries may have put `head` ahead of that. */
  | (Loaded & { readonly phase: 'following'; readonly cursor: LogHead })
  /** The replica still answers stale reads, but the log no longer continues it. */
  | (Loaded & { readonly phase: 'diverged' });

export const EMPTY: ReplicationState = { phase: 'empty', head: undefined, liveTerm: '', loads: 0 };

export function afterLoad({ loads }: ReplicationState, { head, isLeaderAlive }: LogUpdate): ReplicationState {
  return { phase: 'following', head, cursor: head, liveTerm: isLeaderAlive ? head.term : '', loads: loads + 1 };
}

export function afterDivergence(state: ReplicationState): ReplicationState {
  if (state.phase !== 'following') return state;
  return { phase: 'diverged', head: state.head, liveTerm: state.liveTerm, loads: state.loads };
}

/** How an entry relates to the last one that was applied. */
export function placeOf(entry: LogEntry, head: LogHead): 'repeat' | 'next' | 'gap' {
  if (entry.number <= head.number) return 'repeat';
  return entry.number === head.number + 1 && entry.previousBatchId === head.batchId ? 'next' : 'gap';
}

/** The replica has applied the entry that `placeOf` called 'next'. */
export function afterEntry(state: ReplicationState, entry: LogEntry): ReplicationState {
  return state.phase === 'empty' ? state : { ...state, head: headAfter(state.head, entry) };
}

/** The replica has applied the update's entry, if it had a new one. */
export function afterUpdate(state: ReplicationState, { head: seen, isLeaderAlive }: LogUpdate): ReplicationState {
  if (state.phase !== 'following') return state;
  const isNew = isAfter(seen, state.head);
  if (isNew && (seen.number !== state.head.number || seen.batchId !== state.head.batchId))
    return afterDivergence(state);
  // A repeated update from an earlier term says nothing about the present leader.
  if (seen.epoch < state.head.epoch) return state;
  return { ...state, head: isNew ? seen : state.head, cursor: seen, liveTerm: isLeaderAlive ? seen.term : '' };
}

/** Whether a head that was read after the replica stood at `before` shows that the store went back to older data. */
export function wentBack(before: LogHead, read: LogHead): boolean {
  return isAfter(before, read) || (read.number === before.number && read.batchId !== before.batchId);
}
