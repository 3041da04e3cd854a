import { parseDuration } from '../lib/duration.js';
import { orInvalid } from '../lib/errors.js';
import { parseUint64 } from '../lib/uint64.js';

/** Reads a query parameter from its text, which is undefined if it is absent. Throwing gives a 400. */
export type Param<T> = (text: string | undefined) => T;

function optional<T>(parse: (text: string) => T): Param<T | undefined> {
  return (text) => (text === undefined ? undefined : parse(text));
}

/** The usual kinds of query parameter. All but `flag` are undefined when absent. */
export const param = {
  /** True if present, whatever its value, as in Consul. */
  flag: (text: string | undefined): boolean => text !== undefined,
  string: optional((text) => text),
  uint64: optional(parseUint64),
  /** In milliseconds. */
  duration: optional(parseDuration),
};

export function readParam<T>(name: string, parse: Param<T>, text: string | undefined): T {
  return text === undefined ? parse(text) : orInvalid(`Invalid ?${name}`, () => parse(text));
}
