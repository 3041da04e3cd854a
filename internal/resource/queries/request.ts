import type { Steps } from '../../lib/async/steps.js';
import type { State } from '../../storage/state.js';
import type { Call } from '../access.js';
import type { ReadSet } from '../read-set.js';

/** The memory that one span of a read set uses while it is observed. */
export const SPAN_BYTES = 256;

/** A query with all its arguments and its caller. */
export interface QueryRequest<T> {
  /** Two requests with the same key must have the same answer. The first character says what kind of query it is. */
  readonly key: string;
  /** Only a change of data can alter the answer, and a change of status or metadata cannot. */
  readonly ignoresStatus: boolean;
  /** Whose share of the processor a long evaluation uses. */
  readonly call?: Call;
  /** Reads `state` through a view that records into `readSet`. */
  evaluate(readSet: ReadSet, state: State): T | Steps<T>;
  /** The memory that an answer uses, in bytes. */
  sizeOf(value: T): number;
}

export interface Answer<T> {
  readonly value: T;
  /** The index of the last change of data, or delete, in everything that the query read. */
  readonly index: number;
  /** The index of the last change to the caller's token, roles and policies. */
  readonly accessIndex: number;
  /** Something was left out because the caller may not read it. */
  readonly filtered: boolean;
  /** How many times the answer has been served from the cache. */
  reuses: number;
}

/** What a caller already has. A blocking query ends once the index is higher, or the caller's permissions differ. */
export interface Seen {
  readonly index: number;
  /** By default, the access index of the present answer when the wait begins. */
  accessIndex?: number | undefined;
}

/** The part of a query's key that identifies the caller and the namespace. */
export function callerKey({ caller, namespace }: Call): string {
  return `${caller.system ? 's' : caller.token.length} ${caller.token}${namespace.length} ${namespace}`;
}

/** Whose share of the processor a call's long work uses. */
export function shareOf(call: Pick<Call, 'account' | 'caller'> | undefined): string {
  return `${call?.account?.address} ${call?.caller.token}`;
}
