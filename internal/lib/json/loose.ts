// Decoding for opaque settings, which nothing checks when they are written.
import { messageOf } from '../errors.js';
import type { Json } from './exact.js';
import type { Shape } from './shape.js';

/** A number that may be in quotes, as tools that know only strings write it. */
export function quotable(inner: Shape<number>): Shape<number> {
  return (value, path) =>
    inner(typeof value === 'string' && Number.isFinite(Number(value)) ? Number(value) : value, path);
}

/** An object whose invalid keys are reported and skipped, so that the others still apply. */
export function forgiving<T>(decode: Shape<T>, warn: (problem: string) => void): Shape<T> {
  return (given, path) => {
    const isSound = ([key, value]: [string, Json]): boolean => {
      try {
        decode({ [key]: value }, path);
        return true;
      } catch (error) {
        warn(`${messageOf(error)}, and so has no effect`);
        return false;
      }
    };
    return decode(Object.fromEntries(Object.entries(given ?? {}).filter(isSound)), path);
  };
}
