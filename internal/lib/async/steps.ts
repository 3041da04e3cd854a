import { turnOf } from './fair-turns.js';
import { Pacer } from './pacer.js';

const CALLERS_SLICE_MS = 4;
const FEW_STEPS = 16;

/** Synchronous work that may be paused wherever it yields. */
export type Steps<T = void> = Generator<undefined, T, undefined>;

export function isSteps<T>(work: T | Steps<T>): work is Steps<T> {
  return typeof work === 'object' && work !== null && Symbol.iterator in work && 'next' in work;
}

/** For `yield*` of a result that may be either a value or a generator. */
export function* stepsOf<T>(work: T | Steps<T>): Steps<T> {
  return isSteps(work) ? yield* work : work;
}

/** Maps a result. It returns a generator only if it was given one. */
export function mapResult<T, U>(work: T | Steps<T>, map: (result: T) => U): U | Steps<U> {
  return isSteps(work) ? mapping(work, map) : map(work);
}

export function* mapping<T, U>(steps: Steps<T>, map: (result: T) => U): Steps<U> {
  return map(yield* steps);
}

export function atOnce<T>(steps: Steps<T>): T {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

/** Runs work to its end, or returns undefined if it takes more than `limit` steps. */
export function within<T>(limit: number, work: T | Steps<T>): { readonly value: T } | undefined {
  if (!isSteps(work)) return { value: work };
  for (let taken = 0; taken <= limit; taken++) {
    const step = work.next();
    if (step.done) return step;
  }
  return undefined;
}

/** Runs a caller's work in slices, in turn with that of other callers. */
export async function inTurns<T>(caller: string, steps: Steps<T>): Promise<T> {
  for (;;) {
    await turnOf(caller);
    const sliceEnd = performance.now() + CALLERS_SLICE_MS;
    do {
      const step = steps.next();
      if (step.done) return step.value;
    } while (performance.now() < sliceEnd);
  }
}

/** As `inTurns`, but work of a few steps is done at once. */
export function soonOrInTurns<T>(caller: string, steps: Steps<T>): T | Promise<T> {
  const done = within(FEW_STEPS, steps);
  return done ? done.value : inTurns(caller, steps);
}

/** Visits each item, and yields after every `perStep` of them. */
export function* visiting<T>(items: Iterable<T>, perStep: number, visit: (item: T) => void): Steps {
  let count = 0;
  for (const item of items) {
    visit(item);
    if (++count % perStep === 0) yield;
  }
}

export function* filtering<T>(items: Iterable<T>, perStep: number, passes: (item: T) => boolean): Steps<T[]> {
  const kept: T[] = [];
  yield* visiting(items, perStep, (item) => passes(item) && kept.push(item));
  return kept;
}

/** Runs the server's own work, which waits for no caller's. It gives the event loop a turn every few milliseconds. */
export async function paced<T>(steps: Steps<T>): Promise<T> {
  const pacer = new Pacer();
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
    if (pacer.due()) await pacer.pause();
  }
}
