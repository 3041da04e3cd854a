import { existsSync, statSync } from 'node:fs';
import { chmod, type FileHandle, mkdir, open, readdir } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { messageOf, PraetorError } from '../lib/errors.js';
import { readIfPresent, syncDirectory, writeDurably } from '../lib/files/durable-file.js';
import { tryLock } from '../lib/files/file-lock.js';

/** A directory keeps the lowest format that describes it, so that an older server can open it for as long as possible. */
const FIRST_FORMAT = 1;
/** Raise this with any change to what is stored that an older server would misread. */
const LATEST_FORMAT = 2;

const SERVERS: Record<string, string> = {
  rocksdb: 'a single server',
  etcd: 'a server with its own etcd member',
  external: 'a server on an external etcd',
  postgres: 'a server on PostgreSQL',
  custom: "a server on a program's own log",
  client: 'a client agent',
};

const BESIDE_CONSUL = 'praetor';

/** Where an agent keeps its files: in its data directory or, if that is a Consul agent's, in a folder of it. */
export function ownDirectoryOf(dataDir: string): string {
  const has = (...path: string[]): boolean => existsSync(join(dataDir, ...path));
  const isShared = has(BESIDE_CONSUL, 'format') || (has('raft') ? has(BESIDE_CONSUL) : has('serf'));
  return resolve(dataDir, isShared && !has('format') ? BESIDE_CONSUL : '');
}

/** A server's directory, checked and locked. */
export class DataDirectory {
  private constructor(
    readonly path: string,
    private readonly lock: FileHandle,
    /** The backend that initialized this directory. Once it is set, missing data means damage, not a first start. */
    public backend: string | undefined,
    public format: number,
  ) {}

  /**
   * Creates the directory if needed. Refuses one that is not Praetor's, has a newer format or is in use, and leaves it
   * unchanged.
   */
  static async open(given: string): Promise<DataDirectory> {
    const path = ownDirectoryOf(given);
    let lock: FileHandle | undefined;
    try {
      if (statSync(path, { throwIfNoEntry: false })?.isDirectory() === false) throw new Error('it is not a directory');
      await mkdir(path, { recursive: true, mode: 0o700 });
      const names = await readdir(path);
      const found = await checkFormat(path, names);
      if (names.length === 0) await chmod(path, 0o700);
      lock = await open(join(path, 'lock'), 'a', 0o600);
      if (!tryLock(lock)) throw new Error('another agent is using it');
      if (!found) {
        await writeDurably(join(path, 'format'), `praetor ${FIRST_FORMAT}\n`);
        await syncDirectory(dirname(path));
      }
      return new DataDirectory(path, lock, found?.backend, found?.format ?? FIRST_FORMAT);
    } catch (cause) {
      await lock?.close();
      throw new PraetorError('failed_precondition', `cannot use the data directory ${path}: ${messageOf(cause)}`, {
        cause,
      });
    }
  }

  /** Refuses a change of backend. The new backend would not see the stored data, so the server would appear empty. */
  expectBackend(backend: string): void {
    if (!this.backend || this.backend === backend) return;
    const [held, wanted] = [this.backend, backend].map((name) => SERVERS[name] ?? name);
    const advice = 'Start it as it was, or move the data with "praetor snapshot" into an empty directory';
    throw new PraetorError(
      'failed_precondition',
      `the data directory ${this.path} is that of ${held}, not of ${wanted}. ${advice}`,
    );
  }

  async recordBackend(backend: string): Promise<void> {
    if (this.backend !== backend) await this.#record(this.format, backend);
  }

  /** Call it before writing anything that needs this format. */
  async raiseFormat(format: number): Promise<void> {
    if (this.format < format) await this.#record(format, this.backend);
  }

  /** The error for stored data that fails a check. */
  damaged(cause: unknown, remedy = 'restore it from a backup'): PraetorError {
    const advice = `Nothing in it was changed: ${remedy}`;
    const message = `the data directory ${this.path} is damaged: ${messageOf(cause)}. ${advice}`;
    return new PraetorError('failed_precondition', message, { cause });
  }

  close(): Promise<void> {
    return this.lock.close();
  }

  async #record(format: number, backend: string | undefined): Promise<void> {
    await writeDurably(join(this.path, 'format'), `praetor ${format}${backend ? ` ${backend}` : ''}\n`);
    [this.format, this.backend] = [format, backend];
  }
}

/** Returns undefined if the directory is not initialized yet. */
async function checkFormat(
  path: string,
  names: readonly string[],
): Promise<{ format: number; backend: string | undefined } | undefined> {
  const text = await readIfPresent(join(path, 'format'));
  if (text === undefined) {
    if (names.includes('raft'))
      throw new Error(
        `it holds Consul's data, of a server, and Praetor would start without that. Once "praetor migrate" has copied it, make the folder ${join(path, BESIDE_CONSUL)} and start again`,
      );
    if (names.includes('rocksdb')) throw new Error('it is damaged: it holds a database, but no "format" file');
    return undefined;
  }
  const [, digits, backend] = /^praetor ([1-9]\d*)(?: (\w+))?/.exec(text) ?? [];
  const format = Number(digits);
  if (Number.isNaN(format)) throw new Error('it is damaged: its "format" file names no format');
  if (format > LATEST_FORMAT) {
    throw new Error(
      `a newer Praetor wrote it (format ${format}, and this one reads up to ${LATEST_FORMAT}): upgrade Praetor`,
    );
  }
  return { format, backend };
}
