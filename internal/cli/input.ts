import { readFile } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { reading } from '../lib/files/reading.js';

/** The bytes of a file, or of standard input for "-". */
export function readInput(path: string): Promise<Buffer> {
  return reading(path, path === '-' ? buffer(process.stdin) : readFile(path));
}

/** The bytes of an argument that is "@FILE", "-" for standard input, or the data itself. */
export async function readDataArgument(argument: string): Promise<Buffer> {
  if (argument !== '-' && !argument.startsWith('@')) return Buffer.from(argument);
  return await readInput(argument.replace(/^@/, ''));
}
