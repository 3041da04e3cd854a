import type { Steps } from '../../lib/async/steps.js';
import type { State } from '../../storage/state.js';
import type { Call } from '../access.js';
import type { ReadSet } from '../read-set.js';

/** A query with all its arguments and its caller. */
export interface Question<T> {
  /** Two questions with the same key must have the same answer. The first character says what kind of question it is. */
  readonly key: string;
  /** Only a change of data can alter the answer, and a change of status or metadata cannot. */
  readonly ignoresStatus: boolean;
  /**
   * Reads `state` through a view that records into `readSet`. If it works in steps, it must begin every read in its
   * first step, since changes are watched for from then on.
   */
  evaluate(readSet: ReadSet, state: State): T | Steps<T>;
  /** The bytes of memory that an answer takes. */
  sizeOf(value: T): number;
}

export interface Answer<T> {
  readonly value: T;
  /** The last change of data, or delete, in all that the query read. */
  readonly index: number;
  /** The last change in the caller's token, roles and policies. */
  readonly accessIndex: number;
  /** Something was left out because the caller may not read it. */
  readonly filtered: boolean;
  /** How often it has been taken from the cache. */
  reuses: number;
}

/** What a caller already has. A blocking query ends once the index is higher, or the caller's permissions differ. */
export interface Seen {
  readonly index: number;
  /** If absent, that of the answer as it stands when the wait begins. */
  accessIndex?: number | undefined;
}

/** The part of a question's key that says who asks, and in which namespace. */
export function callerKey({ caller, namespace }: Call): string {
  return `${caller.system ? 's' : caller.token.length} ${caller.token}${namespace.length} ${namespace}`;
}
