import { orInvalid } from '../lib/errors.js';
import { parseBoolean } from '../lib/text/boolean.js';
import { parseUint64 } from '../lib/text/uint64.js';
import { parseDuration } from '../lib/time/duration.js';

/** Parses a query parameter. It gets the first value, if there is one, and all values. Throwing gives a 400. */
export type Param<T> = (text: string | undefined, all: readonly string[]) => T;

function optional<T>(parse: (text: string) => T): Param<T | undefined> {
  return (text) => (text === undefined ? undefined : parse(text));
}

/**
 * Parsers for common kinds of query parameter. All but `flag` and `strings` give undefined when the parameter is
 * absent.
 */
export const param = {
  /** True if present, whatever its value, as in Consul. */
  flag: (text: string | undefined): boolean => text !== undefined,
  string: optional((text) => text),
  /** All values of a parameter that may be repeated. */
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
