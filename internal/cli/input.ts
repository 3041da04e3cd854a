import { readFile } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { invalid, messageOf, systemCodeOf } from '../lib/errors.js';

/** The bytes of a file, or of standard input for "-". */
export async function readInput(path: string): Promise<Buffer> {
  try {
    return await (path === '-' ? buffer(process.stdin) : readFile(path));
  } catch (error) {
    throw invalid(`cannot read ${path}: ${systemCodeOf(error) === 'ENOENT' ? 'it does not exist' : messageOf(error)}`);
  }
}

/** The bytes of an argument that is "@FILE", "-" for standard input, or the data itself. */
export async function readDataArgument(argument: string): Promise<Buffer> {
  if (argument !== '-' && !argument.startsWith('@')) return Buffer.from(argument);
  return await readInput(argument.replace(/^@/, ''));
}
