import { createHash } from 'node:crypto';
import { mkdir, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { type DescMessage, type MessageShape, toJsonString } from '@bufbuild/protobuf';
import { invalid } from '../../lib/errors.js';
import { syncDirectory, writeDurably } from '../../lib/files/durable-file.js';
import { formerName, listStored, type StoredFiles } from '../../lib/files/stored-files.js';
import { fromJsonString } from '../../lib/protobuf/decode.js';

/** Stores messages in a folder, one file for each ID. With no folder, it stores nothing. */
export class FileStore<S extends DescMessage> {
  /** Changes to one file are serialized, and changes to different files run concurrently. */
  readonly #pending = new Map<string, Promise<void>>();
  readonly #files = new Set<string>();
  /** The names in the folder at the start, those of them that were damaged, and those damaged at this or any earlier start. */
  #listed: readonly string[] = [];
  readonly #damaged = new Set<string>();
  #setAside = new Set<string>();
  #exists = false;

  constructor(
    private readonly path: string | undefined,
    private readonly schema: S,
  ) {}

  /** `entryOf` gives a message's ID and value, and throws if it is not valid. `consequence` is logged for a damaged file. */
  async load<T>(
    files: StoredFiles,
    entryOf: (message: MessageShape<S>) => [string, T],
    consequence: string,
  ): Promise<Map<string, T>> {
    const entries = new Map<string, T>();
    if (!this.path) return entries;
    this.#listed = await listStored(this.path);
    for (const name of this.#listed.filter((each) => each.endsWith('.json'))) {
      const file = join(this.path, name);
      const parse = (text: string): [string, T] => {
        const [id, value] = entryOf(fromJsonString(this.schema, text));
        // A file under the wrong name could never be replaced or removed.
        if (nameOf(id) !== name) throw invalid('it holds another ID');
        return [id, value];
      };
      const entry = await files.read(file, parse, consequence);
      if (entry) {
        entries.set(...entry);
        this.#files.add(file);
      } else this.#damaged.add(name);
    }
    this.#setAside = new Set([...this.#damaged, ...this.#listed.flatMap((name) => formerName(name) ?? [])]);
    return entries;
  }

  get hasDamage(): boolean {
    return this.#damaged.size > 0;
  }

  /** Whether this ID's file was found damaged at this start. */
  isDamaged(id: string): boolean {
    return this.hasDamage && this.#damaged.has(nameOf(id));
  }

  /** Whether this ID's file was found damaged at this start, or at an earlier one whose damaged file still exists. */
  wasSetAside(id: string): boolean {
    return this.#setAside.size > 0 && this.#setAside.has(nameOf(id));
  }

  /** Deletes what a crash left of writes that were never acknowledged, since it may hold tokens. */
  async removeUnfinished(): Promise<void> {
    if (!this.path) return;
    for (const name of this.#listed) if (name.endsWith('.json.tmp')) await rm(join(this.path, name), { force: true });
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
    const file = join(this.path, nameOf(id));
    const done = (this.#pending.get(id) ?? Promise.resolve()).then(() => change(file));
    const last = done.catch(() => {}).finally(() => this.#pending.get(id) === last && this.#pending.delete(id));
    this.#pending.set(id, last);
    return done;
  }
}

/** An ID may be any text, so the file is named by its hash. */
function nameOf(id: string): string {
  return `${createHash('sha256').update(id).digest('hex').slice(0, 32)}.json`;
}
