import { orInvalid } from '../lib/errors.js';
import { parseBoolean } from '../lib/text/boolean.js';
import { parseUint64 } from '../lib/text/uint64.js';
import { parseDuration } from '../lib/time/duration.js';

/** Reads a query parameter from its first value, if it has one, or from all. Throwing gives a 400. */
export type Param<T> = (text: string | undefined, all: readonly string[]) => T;

function optional<T>(parse: (text: string) => T): Param<T | undefined> {
  return (text) => (text === undefined ? undefined : parse(text));
}

/** The usual kinds of query parameter. All but `flag` and `strings` are undefined when absent. */
export const param = {
  /** True if present, whatever its value, as in Consul. */
  flag: (text: string | undefined): boolean => text !== undefined,
  string: optional((text) => text),
  /** One that may be repeated. */
  strings: (_: string | undefined, all: readonly string[]): readonly string[] => all,
  /** With no value it is true. */
  boolean: optional((text) => text === '' || parseBoolean(text)),
  uint64: optional(parseUint64),
  /** In milliseconds. */
  duration: optional(parseDuration),
};

export function readParam<T>(name: string, parse: Param<T>, text: string | undefined, all: readonly string[] = []): T {
  return text === undefined ? parse(text, all) : orInvalid(`Invalid ?${name}`, () => parse(text, all));
}
