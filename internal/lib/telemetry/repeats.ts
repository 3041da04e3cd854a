// Keeps a flood of log lines from filling the disk.
import { messageOf } from '../errors.js';
import type { Logger } from './logger.js';

export const REPEAT_WINDOW_MS = 10_000;
const MAX_GROUPS = 256;
const DISTINCT_LINES = { error: 20, warn: 20, info: 500 };

/** Writes a line that stands for several. `areAlike` is false if they had only their group in common. */
type Summarize = (repeats: number, areAlike: boolean) => void;

interface Seen {
  repeats: number;
  readonly summarize: Summarize;
}

interface Group {
  readonly lines: Map<string, Seen>;
  /** The lines that came once `lines` was full. */
  others: Seen | undefined;
}

/**
 * In each window, a line is written the first time that it comes, and its repeats are counted and summarized when the
 * window ends. A group, such as all lines with one message, has a limit on its distinct lines.
 */
export class Repeats {
  #groups = new Map<string, Group>();
  #timer: NodeJS.Timeout | undefined;

  /** Returns whether to write the line now. */
  admit(groupKey: string, lineKey: string, limit: number, summarize: Summarize): boolean {
    this.#timer ??= setTimeout(() => this.flush(), REPEAT_WINDOW_MS).unref();
    const key = this.#groups.size < MAX_GROUPS || this.#groups.has(groupKey) ? groupKey : '';
    const group = this.#groups.get(key) ?? { lines: new Map(), others: undefined };
    this.#groups.set(key, group);
    const seen = group.lines.get(lineKey);
    if (!seen && group.lines.size < limit) {
      group.lines.set(lineKey, { repeats: 0, summarize });
      return true;
    }
    const counted = seen ?? group.others ?? { repeats: 0, summarize };
    if (!seen) group.others = counted;
    counted.repeats++;
    return false;
  }

  /** Ends the window. */
  flush(): void {
    const groups = this.#groups;
    clearTimeout(this.#timer);
    [this.#groups, this.#timer] = [new Map(), undefined];
    for (const { lines, others } of groups.values()) {
      for (const { repeats, summarize } of lines.values()) if (repeats > 0) summarize(repeats, true);
      others?.summarize(others.repeats, false);
    }
  }
}

/**
 * A logger whose repeated warnings and errors are merged into one line with the field `repeats`. Lines of info tell a
 * sequence of events, so they are merged only in a flood. Debug lines never are.
 */
export function mergingRepeats(log: Logger, repeats: Repeats, scope = ''): Logger {
  let sequence = 0;
  const merging = (level: keyof typeof DISTINCT_LINES) => (fields: object, message: string) => {
    const group = `${level} ${scope} ${message}`;
    const line = `${group} ${level === 'info' ? sequence++ : fingerprintOf(fields)}`;
    const summarize: Summarize = (count, areAlike) => log[level]({ ...(areAlike && fields), repeats: count }, message);
    if (repeats.admit(group, line, DISTINCT_LINES[level], summarize)) log[level](fields, message);
  };
  return {
    debug: (fields, message) => log.debug(fields, message),
    info: merging('info'),
    warn: merging('warn'),
    error: merging('error'),
    child: (fields) => mergingRepeats(log.child(fields), repeats, scope + fingerprintOf(fields)),
  };
}

/** A module may log anything, such as a circular object. Whatever is not plain counts as the same. */
function fingerprintOf(fields: object): string {
  const textOf = (value: unknown): string =>
    value instanceof Error ? messageOf(value) : typeof value === 'object' ? '' : String(value);
  return Object.values(fields ?? {})
    .map(textOf)
    .join('\0')
    .slice(0, 1024);
}
