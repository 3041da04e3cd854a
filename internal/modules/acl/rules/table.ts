import { LEVELS, type Level, type Rule } from './parse.js';

/** A rule, with the name of its policy for explanations. */
export interface Cited {
  readonly rule: Rule;
  readonly label: string;
}

/** All the rules for the same names, merged. */
export interface Entry {
  /** The one with the strongest level. */
  strongest: Cited;
  intentions: Level | undefined;
  /** What each rule says of the status. 'implied' is a rule that grants write, and does not mention it. */
  readonly status: Set<Rule['status'] | 'implied'>;
  /** A write must satisfy every one of them. */
  readonly conditional: Cited[];
}

/** The rules of one kind in one scope. */
export class Table {
  readonly #exact = new Map<string, Entry>();
  readonly #prefixes = new Map<string, Entry>();
  /** Those of the prefixes, longest first. */
  #lengths: number[] = [];

  add(cited: Cited): void {
    const { name, isPrefix, level, intentions, status, condition } = cited.rule;
    const entries = isPrefix ? this.#prefixes : this.#exact;
    const entry = entries.get(name) ?? { strongest: cited, intentions, status: new Set(), conditional: [] };
    entries.set(name, entry);
    if (outranks(level, entry.strongest.rule.level)) entry.strongest = cited;
    if (outranks(intentions, entry.intentions)) entry.intentions = intentions;
    entry.status.add(status ?? (level === 'write' ? 'implied' : undefined));
    if (condition) entry.conditional.push(cited);
    if (isPrefix && !this.#lengths.includes(name.length))
      this.#lengths = [...this.#lengths, name.length].sort((a, b) => b - a);
  }

  /** The entry for exactly this name, or else for its longest prefix. */
  find(name: string): Entry | undefined {
    return this.#exact.get(name) ?? this.covering(name);
  }

  covering(name: string): Entry | undefined {
    for (const length of this.#lengths) {
      const entry = length <= name.length ? this.#prefixes.get(name.slice(0, length)) : undefined;
      if (entry) return entry;
    }
    return undefined;
  }

  /** Those whose own names start with this one. */
  under(prefix: string): Entry[] {
    return [...this.#exact, ...this.#prefixes].filter(([name]) => name.startsWith(prefix)).map(([, entry]) => entry);
  }
}

function outranks(level: Level | undefined, other: Level | undefined): boolean {
  return level !== undefined && (other === undefined || LEVELS.indexOf(level) > LEVELS.indexOf(other));
}
