import { invalid, orInvalid } from '../lib/errors.js';
import { parseBoolean } from '../lib/text/boolean.js';
import { suggest } from '../lib/text/suggest.js';
import { parseUint64 } from '../lib/text/uint64.js';
import { parseDuration } from '../lib/time/duration.js';

/** One flag: how it reads its text, and how that combines with an earlier use of it. */
export interface Flag<T> {
  /** A flag with no help is left out of the help. */
  readonly help: string;
  /** What the help calls its value. A flag without one is a switch. */
  readonly placeholder?: string;
  readonly absent: T;
  read(text: string, earlier: T): T;
}

export type Flags = Readonly<Record<string, Flag<unknown>>>;
export type FlagValues<F extends Flags> = { readonly [name in keyof F]: F[name]['absent'] };

export interface Parsed<F extends Flags> {
  readonly flags: FlagValues<F>;
  readonly args: readonly string[];
  /** The flags as they were given, in order. */
  readonly given: readonly { readonly name: string; readonly text: string }[];
}

export const flag = {
  switch: (help: string, absent = false): Flag<boolean> => ({ help, absent, read: parseBoolean }),
  string: (placeholder: string, help: string): Flag<string | undefined> => ({
    help,
    placeholder,
    absent: undefined,
    read: (text) => text,
  }),
  strings: (placeholder: string, help: string): Flag<readonly string[]> => ({
    help,
    placeholder,
    absent: [],
    read: (text, earlier) => [...earlier, text],
  }),
  pairs: (help: string): Flag<readonly (readonly [key: string, value: string])[]> => ({
    help,
    placeholder: 'KEY=VALUE',
    absent: [],
    read(text, earlier) {
      const equals = text.indexOf('=');
      if (equals < 0) throw invalid('it takes KEY=VALUE');
      return [...earlier, [text.slice(0, equals), text.slice(equals + 1)]];
    },
  }),
  /** In milliseconds. */
  duration: (help: string): Flag<number | undefined> => ({
    help,
    placeholder: 'DURATION',
    absent: undefined,
    read(text) {
      if (text.startsWith('-')) throw invalid('it cannot be negative');
      return parseDuration(text);
    },
  }),
  uint64: (placeholder: string, help: string): Flag<bigint | undefined> => ({
    help,
    placeholder,
    absent: undefined,
    // As in Go, 0x10 is hexadecimal and 010 octal.
    read: (text) =>
      parseUint64(/^0(x[\da-f]+|[0-7]+)$/i.test(text) ? BigInt(text.replace(/^0(?=\d)/, '0o')).toString() : text),
  }),
};

/**
 * Reads flags as Go programs do: one dash or two, the value after "=" or a space, and none after the first
 * argument unless `anywhere` is set. Returns nothing if help was asked for.
 */
export function parseFlags<F extends Flags>(
  words: readonly string[],
  specs: F,
  anywhere: boolean,
): Parsed<F> | undefined {
  const values = new Map(Object.entries(specs).map(([name, { absent }]) => [name, absent]));
  const rest = [...words];
  const args: string[] = [];
  const given: { name: string; text: string }[] = [];
  for (let word = rest.shift(); word !== undefined && word !== '--'; word = rest.shift()) {
    const [, name, attached] = /^--?([^=]+)(?:=(.*))?$/s.exec(word) ?? [];
    if (name === undefined) {
      args.push(word);
      if (anywhere) continue;
      break;
    }
    if (name === 'h' || name === 'help') return undefined;
    const spec = values.has(name) ? specs[name] : undefined;
    if (!spec)
      throw invalid(
        `unknown flag -${name}${suggest(
          `-${name}`,
          [...values.keys()].map((each) => `-${each}`),
        )}`,
      );
    const text = attached ?? (spec.placeholder ? rest.shift() : 'true');
    if (text === undefined) throw invalid(`the flag -${name} needs a value`);
    values.set(
      name,
      orInvalid(`-${name}`, () => spec.read(text, values.get(name))),
    );
    given.push({ name, text });
  }
  return { flags: Object.fromEntries(values) as FlagValues<F>, args: [...args, ...rest], given };
}
