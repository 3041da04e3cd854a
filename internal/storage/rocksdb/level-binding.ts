// RocksDB on Node.js 20: the addon of the npm package `rocksdb` 5.2.1, which the build copies into dist/native.
// It aborts the process on Node.js 22 and later, and must never be loaded there.
import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { PraetorError } from '../../lib/errors.js';
import { PACKAGE_ROOT } from '../../lib/process/package.js';
import { type Binding, type Connection, PAGE_BYTES, type StoredRow, WRITE_BUFFER_BYTES } from './binding.js';

type Callback<T = void> = (error: Error | null | undefined, value: T) => void;
type Handle = object;

interface Addon {
  db_init(): Handle;
  db_open(database: Handle, path: string, options: object, done: Callback): void;
  db_close(database: Handle, done: Callback): void;
  db_get_many(database: Handle, keys: string[], options: object, done: Callback<(Buffer | undefined)[]>): void;
  batch_init(database: Handle): Handle;
  batch_put(batch: Handle, key: string, value: Buffer): void;
  batch_del(batch: Handle, key: string): void;
  batch_clear(batch: Handle): void;
  batch_write(batch: Handle, options: object, done: Callback): void;
  iterator_init(database: Handle, options: object): Handle;
  /** Gives keys and values in turn, the last row's value first. */
  iterator_next(
    iterator: Handle,
    done: (error: Error | null, reversed: (string | Buffer)[], isLast: boolean) => void,
  ): void;
  iterator_end(iterator: Handle, done: Callback): void;
}

export const levelBinding: Binding = {
  format: 1,
  async open(path, mode) {
    const addon = loadAddon();
    const database = addon.db_init();
    const options = {
      readOnly: mode === 'read',
      createIfMissing: mode === 'create',
      writeBufferSize: WRITE_BUFFER_BYTES,
    };
    await call((done) => addon.db_open(database, path, options, done));
    return connectionTo(addon, database);
  },
};

function connectionTo(addon: Addon, database: Handle): Connection {
  // The addon frees a batch only when its handle is garbage-collected, so one handle is reused. Batches never overlap.
  let shared: Handle | undefined;
  return {
    get: async (key) =>
      (await call<(Buffer | undefined)[]>((done) => addon.db_get_many(database, [key], { asBuffer: true }, done)))[0],
    pages: () => pagesOf(addon, database),
    batch() {
      shared ??= addon.batch_init(database);
      const batch = shared;
      let bytes = 0;
      addon.batch_clear(batch);
      return {
        put(key, value) {
          addon.batch_put(batch, key, value);
          bytes += value.length;
        },
        delete(key) {
          addon.batch_del(batch, key);
          bytes += key.length;
        },
        commit() {
          // A cleared batch keeps its capacity. So a large one is dropped, and the garbage collector frees it.
          if (bytes > WRITE_BUFFER_BYTES) shared = undefined;
          return call((done) => addon.batch_write(batch, { sync: true }, done));
        },
      };
    },
    close: () => call((done) => addon.db_close(database, done)),
  };
}

async function* pagesOf(addon: Addon, database: Handle): AsyncGenerator<StoredRow[]> {
  const iterator = addon.iterator_init(database, { keyAsBuffer: false, highWaterMark: PAGE_BYTES });
  let ahead: Promise<Page> | undefined = nextPage(addon, iterator);
  try {
    while (ahead) {
      const { rows, isLast }: Page = await ahead;
      // Another thread reads the next page while this one is decoded.
      ahead = isLast ? undefined : nextPage(addon, iterator);
      ahead?.catch(() => {});
      yield rows;
    }
  } finally {
    await ahead?.catch(() => {});
    await call((done) => addon.iterator_end(iterator, done));
  }
}

interface Page {
  readonly rows: StoredRow[];
  readonly isLast: boolean;
}

function nextPage(addon: Addon, iterator: Handle): Promise<Page> {
  return new Promise((resolve, reject) => {
    addon.iterator_next(iterator, (error, reversed, isLast) => {
      if (error) return reject(error);
      const rows: StoredRow[] = [];
      while (reversed.length > 0) rows.push({ key: reversed.pop() as string, value: reversed.pop() as Buffer });
      resolve({ rows, isLast });
    });
  });
}

function loadAddon(): Addon {
  const path = join(PACKAGE_ROOT, `dist/native/rocksdb-${platformName()}.node`);
  if (existsSync(path)) return createRequire(import.meta.url)(path);
  throw new PraetorError(
    'failed_precondition',
    `Node.js 20 has no build of RocksDB for ${platformName()}: install Praetor under Node.js 22.18 or later`,
  );
}

function platformName(): string {
  const { platform, arch } = process;
  if (platform === 'darwin') return platform;
  if (platform !== 'linux') return `${platform}-${arch}`;
  return `linux-${arch}-${readFileSync('/proc/self/maps', 'latin1').includes('/ld-musl-') ? 'musl' : 'glibc'}`;
}

function call<T = void>(start: (done: Callback<T>) => void): Promise<T> {
  return new Promise((resolve, reject) => start((error, value) => (error ? reject(error) : resolve(value))));
}
