import { createRequire } from 'node:module';
import type { RE2JS } from 're2js';
import { invalid, orInvalid } from '../errors.js';
import { stopwatch, withinTime } from '../time/time-limit.js';

const MAX_LENGTH = 2048;
const SHORT_LENGTH = 64;
/** For a pattern with counted repeats. Any other takes up to two instructions for each character. */
const MAX_PROGRAM_SIZE = 2000;
/** A match takes at worst its program's size times its text's length in steps, and cannot be interrupted. */
const MAX_STEPS = 5e6;
const BUDGET_MS = 250;

/** A user's regular expression, in Go's syntax. It matches anywhere in a text. */
export interface Pattern {
  test(text: string): boolean;
  /** The whole match and then each group, or nothing if there is no match. */
  groups(text: string): string[];
}

/** The time that some patterns may take together, within one turn of the event loop. */
export class MatchingBudget {
  #spentMs = 0;
  /**
   * It starts at the first match of this turn. It measures CPU time, so that a busy machine does not count against a
   * pattern.
   */
  #ranMs: (() => number) | undefined;

  spend<T>(match: () => T): T {
    if (!this.#ranMs) setImmediate(() => this.#renew());
    this.#ranMs ??= stopwatch();
    if (this.#spentMs > BUDGET_MS && this.#ranMs() > BUDGET_MS)
      throw invalid(`matching takes more than ${BUDGET_MS} ms: simplify the expression`);
    const start = performance.now();
    const result = match();
    this.#spentMs += performance.now() - start;
    return result;
  }

  #renew(): void {
    this.#spentMs = 0;
    this.#ranMs = undefined;
  }
}

/** Compiles a pattern that cannot stall the process: one that would is refused, here or when it is used. */
export function compilePattern(source: string, budget = new MatchingBudget()): Pattern {
  if (source.length > MAX_LENGTH) throw invalid(`a regular expression is at most ${MAX_LENGTH} characters long`);
  // The engine is large, and most agents never need it.
  const engine: { RE2JS: typeof RE2JS } = createRequire(import.meta.url)('re2js');
  const compile = (): RE2JS => engine.RE2JS.compile(source);
  // A program's size shows only once it is built, and repeats or folded letter case can make that take seconds.
  const mayBeSlow = source.length > SHORT_LENGTH && /\{|\(\?/.test(source);
  const compiled = budget.spend(() =>
    orInvalid('invalid regular expression', () => (mayBeSlow ? withinTime(BUDGET_MS, compile) : compile())),
  );
  const size = compiled.programSize();
  if (size > Math.max(MAX_PROGRAM_SIZE, 2 * source.length + 4))
    throw invalid('the regular expression repeats too much');
  const bounded = <T>(text: string, match: () => T): T => {
    if (size * text.length <= MAX_STEPS) return budget.spend(match);
    throw invalid(`the regular expression is too complex for a text of ${text.length} characters`);
  };
  return {
    test: (text) => bounded(text, () => compiled.test(text)),
    groups: (text) =>
      bounded(text, () => {
        const matcher = compiled.matcher(text);
        if (!matcher.find()) return [];
        return Array.from({ length: matcher.groupCount() + 1 }, (_, group) => matcher.group(group) ?? '');
      }),
  };
}
