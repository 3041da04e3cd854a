import { existsSync } from 'node:fs';
import { chmod, readdir, rename } from 'node:fs/promises';
import { dirname } from 'node:path';
import { messageOf, PraetorError, systemCodeOf } from '../errors.js';
import type { Logger } from '../telemetry/logger.js';
import { readIfPresent, syncDirectory } from './durable-file.js';

const SET_ASIDE = /\.damaged-\d+$/;

/**
 * Reads the files that a process can start without, and sets the damaged ones aside.
 *
 * Reading changes nothing. The files are moved in a second step, once the caller has read all that it needs, so a
 * directory that is then refused for another reason stays as it was.
 */
export class StoredFiles {
  readonly #damaged: { path: string; fault: string; consequence: string }[] = [];

  /**
   * Resolves to nothing if the file is absent, or if `parse` throws, which marks it as damaged. `consequence` tells the
   * operator what is lost with the file, and what to do.
   */
  async read<T>(path: string, parse: (text: string) => T, consequence: string): Promise<T | undefined> {
    const text = await readStored(path);
    if (text === undefined) return undefined;
    try {
      return parse(text);
    } catch {
      // The parser's error is dropped because it may quote the file, which may hold a token.
      this.#damaged.push({ path, fault: faultOf(text), consequence });
      return undefined;
    }
  }

  /** The caller must hold the directory's lock, and must not have written to these files yet. */
  async setAside(log: Logger): Promise<void> {
    for (const { path, fault, consequence } of this.#damaged.splice(0)) {
      let number = 1;
      while (existsSync(`${path}.damaged-${number}`)) number++;
      const keptAs = `${path}.damaged-${number}`;
      try {
        await chmod(path, 0o600);
        await rename(path, keptAs);
        await syncDirectory(dirname(path));
      } catch (cause) {
        throw inaccessible(`${path} is damaged, and cannot be set aside`, cause);
      }
      log.error({ file: path, keptAs }, `${path} is damaged (${fault}), and has been set aside. ${consequence}`);
    }
  }
}

/** The name that a file had before it was set aside, or nothing for any other file. */
export function formerName(name: string): string | undefined {
  return SET_ASIDE.test(name) ? name.replace(SET_ASIDE, '') : undefined;
}

/** Nothing if it is absent. An I/O error says nothing about the content, so it is thrown and never counts as damage. */
export function readStored(path: string): Promise<string | undefined> {
  return readIfPresent(path).catch((cause: unknown) => Promise.reject(inaccessible(`${path} cannot be read`, cause)));
}

/** The names in a folder, in order. An absent folder has none. */
export async function listStored(path: string): Promise<string[]> {
  try {
    return (await readdir(path)).sort();
  } catch (cause) {
    if (systemCodeOf(cause) === 'ENOENT') return [];
    throw inaccessible(`${path} cannot be read`, cause);
  }
}

function faultOf(text: string): string {
  if (text === '') return 'it is empty';
  return text.includes('\0') ? 'it holds zero bytes in place of text' : 'it is truncated, or its content is not valid';
}

function inaccessible(what: string, cause: unknown): PraetorError {
  const message = `${what}: ${messageOf(cause)}. Check its owner, its permissions and the disk`;
  return new PraetorError('failed_precondition', message, { cause });
}
