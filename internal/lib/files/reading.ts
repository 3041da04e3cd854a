import { invalid, messageOf, systemCodeOf } from '../errors.js';

/** Words the failure to read a path that the user gave. */
export function reading<T>(path: string, result: Promise<T>): Promise<T> {
  return result.catch((error: unknown) => {
    throw invalid(`cannot read ${path}: ${systemCodeOf(error) === 'ENOENT' ? 'it does not exist' : messageOf(error)}`);
  });
}
