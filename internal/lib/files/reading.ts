import { invalid, messageOf, systemCodeOf } from '../errors.js';

/** Turns a failure to read a user's path into a clear error. */
export function reading<T>(path: string, result: Promise<T>): Promise<T> {
  return result.catch((error: unknown) => {
    throw invalid(`cannot read ${path}: ${systemCodeOf(error) === 'ENOENT' ? 'it does not exist' : messageOf(error)}`);
  });
}
