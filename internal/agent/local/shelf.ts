import { createHash } from 'node:crypto';
import { mkdir, readdir, readFile, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { type DescMessage, fromJsonString, type MessageShape, toJsonString } from '@bufbuild/protobuf';
import { syncDirectory, writeDurably } from '../../lib/durable-file.js';
import { messageOf, PraetorError, systemCodeOf } from '../../lib/errors.js';
import { checkSyntax } from '../../lib/json/document.js';

/** A folder of messages, a file for each ID. With no folder, it keeps nothing. */
export class Shelf<S extends DescMessage> {
  /** The changes of one file are made in order, and those of different files side by side. */
  readonly #pending = new Map<string, Promise<void>>();
  readonly #files = new Set<string>();
  #exists = false;

  constructor(
    private readonly path: string | undefined,
    private readonly schema: S,
  ) {}

  /** `isWhole` refuses a file that parses, but lacks what it must hold. */
  async load(isWhole: (message: MessageShape<S>) => boolean): Promise<MessageShape<S>[]> {
    if (!this.path) return [];
    const names = await readdir(this.path).catch((error: unknown) =>
      systemCodeOf(error) === 'ENOENT' ? [] : Promise.reject(error),
    );
    const messages: MessageShape<S>[] = [];
    for (const name of names.filter((each) => each.endsWith('.json')).sort()) {
      const file = join(this.path, name);
      try {
        const text = await readFile(file, 'utf8');
        // The library's error would quote the text, which may hold a token.
        checkSyntax({ name, text });
        const message = fromJsonString(this.schema, text);
        if (!isWhole(message)) throw new Error('it is incomplete');
        messages.push(message);
        this.#files.add(file);
      } catch (cause) {
        throw new PraetorError(
          'failed_precondition',
          `${file} is damaged: ${messageOf(cause)}. Mend it, or remove it`,
          { cause },
        );
      }
    }
    return messages;
  }

  put(id: string, message: MessageShape<S>): Promise<void> {
    return this.#inTurn(id, async (file) => {
      if (!this.#exists)
        await mkdir(dirname(file), { recursive: true, mode: 0o700 }).then(() => syncDirectory(dirname(dirname(file))));
      this.#exists = true;
      this.#files.add(file);
      await writeDurably(file, toJsonString(this.schema, message));
    });
  }

  remove(id: string): Promise<void> {
    return this.#inTurn(id, async (file) => {
      if (!this.#files.has(file)) return;
      await rm(file, { force: true });
      await syncDirectory(dirname(file));
      this.#files.delete(file);
    });
  }

  async settled(): Promise<void> {
    await Promise.all(this.#pending.values());
  }

  #inTurn(id: string, change: (file: string) => Promise<void>): Promise<void> {
    if (!this.path) return Promise.resolve();
    // An ID is any text, and so is no name for a file.
    const file = join(this.path, `${createHash('sha256').update(id).digest('hex').slice(0, 32)}.json`);
    const done = (this.#pending.get(id) ?? Promise.resolve()).then(() => change(file));
    const last = done.catch(() => {}).finally(() => this.#pending.get(id) === last && this.#pending.delete(id));
    this.#pending.set(id, last);
    return done;
  }
}
