// The only file that knows the RocksDB binding.
import { createRequire } from 'node:module';
import { crc32 } from 'node:zlib';
import { quote } from '../../lib/errors.js';
import { Pacer } from '../../lib/pacer.js';
import { isLarge, type Row, type RowWrite } from '../backend.js';

type Callback<T = void> = (error: Error | null | undefined, value: T) => void;
type Operation = { type: 'put'; key: string; value: Uint8Array } | { type: 'del'; key: string };

interface Level {
  open(options: object, done: Callback): void;
  close(done: Callback): void;
  getMany(keys: string[], options: object, done: Callback<(Buffer | undefined)[]>): void;
  batch(operations: Operation[], options: object, done: Callback): void;
  batch(): LevelBatch;
  iterator(options: object): LevelIterator;
}

interface LevelBatch {
  put(key: string, value: Uint8Array): void;
  del(key: string): void;
  write(options: object, done: Callback): void;
}

type Writes = readonly { readonly writes: readonly RowWrite[] }[];

interface LevelIterator {
  next(done: (error: Error | null | undefined, key?: string, value?: Buffer) => void): void;
  end(done: Callback): void;
}

const PAGE_ROWS = 1000;
const CHECKSUM_BYTES = 4;

/** RocksDB with promises, and a checksum on every row: the binding turns RocksDB's own off for scans. */
export class Database {
  private constructor(private readonly level: Level) {}

  /** A database opened to 'read' changes no file, and takes no lock. */
  static async open(path: string, mode: 'read' | 'write' | 'create'): Promise<Database> {
    const connect: (path: string) => Level = createRequire(import.meta.url)('rocksdb');
    const level = connect(path);
    const options = { readOnly: mode === 'read', createIfMissing: mode === 'create', writeBufferSize: 32 * 2 ** 20 };
    await call((done) => level.open(options, done));
    return new Database(level);
  }

  async get(key: string): Promise<Uint8Array | undefined> {
    const [stored] = await call<(Buffer | undefined)[]>((done) => this.level.getMany([key], {}, done));
    return stored && verified(key, stored);
  }

  async *pages(): AsyncGenerator<Row[]> {
    const iterator = this.level.iterator({ keyAsBuffer: false, highWaterMark: 2 ** 20 });
    let ahead = nextPage(iterator);
    try {
      for (let page = await ahead; page.length > 0; page = await ahead) {
        // Another thread reads the next page while this one is taken in. It needs a turn of the loop to start.
        ahead = nextPage(iterator);
        ahead.catch(() => {});
        await new Promise(setImmediate);
        yield page.map(({ key, value }) => ({ key, value: verified(key, value) }));
      }
    } finally {
      await ahead.catch(() => {});
      await call((done) => iterator.end(done));
    }
  }

  /** The writes that would empty the database. The binding has no atomic delete of a range. */
  async removalOfAll(): Promise<{ writes: RowWrite[] }> {
    const writes: RowWrite[] = [];
    for await (const page of this.pages()) for (const { key } of page) writes.push({ key, value: undefined });
    return { writes };
  }

  /** One atomic write, synced to disk. */
  write(batch: Writes): Promise<void> {
    if (isLarge(batch)) return this.#writeLarge(batch);
    const operations: Operation[] = [];
    for (const { writes } of batch) {
      for (const { key, value } of writes) {
        operations.push(value ? { type: 'put', key, value: withChecksum(key, value) } : { type: 'del', key });
      }
    }
    return call((done) => this.level.batch(operations, { sync: true }, done));
  }

  close(): Promise<void> {
    return call((done) => this.level.close(done));
  }

  // The binding copies an array of operations in one go.
  async #writeLarge(batch: Writes): Promise<void> {
    const [built, pacer] = [this.level.batch(), new Pacer()];
    for (const { writes } of batch) {
      for (const { key, value } of writes) {
        if (value) built.put(key, withChecksum(key, value));
        else built.del(key);
        if (pacer.due()) await pacer.pause();
      }
    }
    await call((done) => built.write({ sync: true }, done));
  }
}

function withChecksum(key: string, value: Uint8Array): Buffer {
  const stored = Buffer.allocUnsafe(CHECKSUM_BYTES + value.length);
  stored.writeUInt32LE(crc32(value, crc32(key)));
  stored.set(value, CHECKSUM_BYTES);
  return stored;
}

function verified(key: string, stored: Buffer): Uint8Array {
  if (stored.length >= CHECKSUM_BYTES) {
    const value = new Uint8Array(stored.buffer, stored.byteOffset + CHECKSUM_BYTES, stored.length - CHECKSUM_BYTES);
    if (stored.readUInt32LE() === crc32(value, crc32(key))) return value;
  }
  throw new Error(`the row ${quote(key)} fails its checksum`);
}

// A promise for each row would double the time of a restart.
function nextPage(iterator: LevelIterator): Promise<{ key: string; value: Buffer }[]> {
  return new Promise((resolve, reject) => {
    const page: { key: string; value: Buffer }[] = [];
    const take = (error: Error | null | undefined, key?: string, value?: Buffer): void => {
      if (error) reject(error);
      else if (key !== undefined && value && page.push({ key, value }) < PAGE_ROWS) iterator.next(take);
      else resolve(page);
    };
    iterator.next(take);
  });
}

function call<T = void>(start: (done: Callback<T>) => void): Promise<T> {
  return new Promise((resolve, reject) => start((error, value) => (error ? reject(error) : resolve(value))));
}
