import { existsSync } from 'node:fs';
import { mkdir, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { PraetorError } from '../../lib/errors.js';
import { type Backend, type Batch, NotApplied, type Replica, type Row } from '../backend.js';
import type { DataDirectory } from '../data-directory.js';
import { HEAD_KEY, indexOfHead } from '../load.js';
import { SingleServerBackend } from '../single-server-backend.js';
import { Database } from './database.js';
import { Watermark } from './watermark.js';

/** The backend of a single server. Each batch is one synced RocksDB write. */
export class RocksDbBackend extends SingleServerBackend implements Backend {
  readonly #path: string;
  readonly #watermarkPath: string;
  #database: Database | undefined;
  #watermark: Watermark | undefined;
  /** A batch whose write failed. It may have reached the disk anyway. */
  #inDoubt: Batch | undefined;

  constructor(private readonly directory: DataDirectory) {
    super();
    this.#path = join(directory.path, 'rocksdb');
    this.#watermarkPath = join(directory.path, 'watermark');
  }

  async open(replica: Replica): Promise<void> {
    if (this.directory.format > Database.format) throw this.#needsNewerNode();
    if (!this.directory.backend && !existsSync(this.#path)) await this.#create();
    const index = await this.#load(replica).catch((cause: unknown) => {
      throw cause instanceof PraetorError ? cause : this.directory.damaged(cause);
    });
    this.replica = replica;
    await this.directory.raiseFormat(Database.format);
    await this.directory.recordBackend('rocksdb');
    this.#database = await Database.open(this.#path, 'write');
    this.#watermark = await Watermark.create(this.#watermarkPath, index);
  }

  async commit(batch: Batch): Promise<void> {
    if (this.#inDoubt) await this.#settle(this.#inDoubt);
    if (batch.length === 0) return;
    if (!this.#database) throw new Error('the database is closed');
    this.#inDoubt = batch;
    await this.#database.write(batch, batch[0]?.replaces);
    this.#watermark?.raise(lastIndexOf(batch));
    this.#inDoubt = undefined;
    await this.deliver(batch);
  }

  /** All rows. No commit may run while they are read. */
  async pages(): Promise<AsyncIterable<readonly Row[]>> {
    await this.commit([]);
    if (!this.#database) throw new Error('the database is closed');
    return this.#database.pages();
  }

  /** Deletes the files of a database whose rows have moved to another backend. */
  static async discard({ path }: DataDirectory): Promise<void> {
    for (const name of ['rocksdb', 'watermark']) await rm(join(path, name), { recursive: true, force: true });
  }

  async close(): Promise<void> {
    const watermark = this.#watermark;
    this.#watermark = undefined;
    await this.#closeDatabase();
    await watermark?.close();
  }

  // The database is created under a temporary name. Otherwise a crash could leave a partial one that looks damaged.
  async #create(): Promise<void> {
    const staging = `${this.#path}.tmp`;
    await rm(staging, { recursive: true, force: true });
    await mkdir(staging, { mode: 0o700 });
    await (await Database.open(staging, 'create')).close();
    await this.directory.raiseFormat(Database.format);
    await rename(staging, this.#path);
  }

  // Opening for writing replays and deletes the write-ahead log, so the data is checked in read-only mode first.
  async #load(replica: Replica): Promise<number> {
    const reached = await this.#readWatermark();
    const database = await Database.open(this.#path, 'read');
    try {
      const index = indexOfHead(await database.get(HEAD_KEY));
      if (index < reached) {
        throw this.directory.damaged(
          `writes up to index ${reached} were acknowledged, but it ends at ${index}`,
          `restore it from a backup. If there is none, delete ${this.#watermarkPath} to accept the loss of those writes`,
        );
      }
      await replica.load(database.pages());
      return index;
    } finally {
      await database.close();
    }
  }

  async #readWatermark(): Promise<number> {
    const reached = await Watermark.read(this.#watermarkPath);
    if (reached !== undefined) return reached;
    throw this.directory.damaged(
      'its "watermark" file holds no index, so a loss of the last writes could not be noticed',
      `delete ${this.#watermarkPath} to start with the database as it is, or restore the directory from a backup`,
    );
  }

  #needsNewerNode(): PraetorError {
    const { path, format } = this.directory;
    return new PraetorError(
      'failed_precondition',
      `the data directory ${path} has format ${format}, which Praetor writes under Node.js 22 and later, and which ` +
        `RocksDB under Node.js ${process.versions.node} cannot open. Run Praetor under Node.js 22.18 or later. To go ` +
        'back, save a snapshot there with "praetor snapshot save", and restore it into an empty directory here',
    );
  }

  // A failed write may have left a torn record in the write-ahead log. Recovery would discard every record after it.
  // Reopening the database starts a new log, and shows whether the batch was stored.
  async #settle(batch: Batch): Promise<void> {
    await this.#closeDatabase();
    this.#database = await Database.open(this.#path, 'write');
    const landed = indexOfHead(await this.#database.get(HEAD_KEY)) === lastIndexOf(batch);
    this.#inDoubt = undefined;
    if (!landed) return;
    await this.deliver(batch);
    throw new NotApplied();
  }

  async #closeDatabase(): Promise<void> {
    const database = this.#database;
    this.#database = undefined;
    await database?.close();
  }
}

function lastIndexOf(batch: Batch): number {
  return batch.at(-1)?.index ?? 0;
}
