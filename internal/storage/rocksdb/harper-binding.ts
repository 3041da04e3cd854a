// RocksDB on Node.js 22.18 and later: the optional dependency `@harperfast/rocksdb-js`. Its types are declared here,
// since npm does not install it under Node.js 20.
import { existsSync } from 'node:fs';
import { readdir, rename, rm } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { messageOf, PraetorError } from '../../lib/errors.js';
import { syncDirectory, writeDurably } from '../../lib/files/durable-file.js';
import {
  type Binding,
  type Connection,
  type OpenMode,
  PAGE_BYTES,
  type StoredRow,
  WRITE_BUFFER_BYTES,
} from './binding.js';

interface Library {
  readonly Store: new (path: string, options: object) => Store;
  readonly RocksDatabase: new (store: Store) => RocksDatabase;
  readonly Transaction: new (store: Store, options: object) => Transaction;
}

interface Store {
  encodeKey(key: string): Buffer;
}

interface RocksDatabase {
  readonly store: Store;
  open(): void;
  getSync(key: string): Buffer | undefined;
  getRange(options: object): Iterable<StoredRow>;
  syncWal(): Promise<void>;
  close(): void;
  destroy(): void;
}

interface Transaction {
  putSync(key: string, value: Buffer): void;
  removeSync(key: string): void;
  commit(): Promise<void>;
}

const PACKAGE = '@harperfast/rocksdb-js';
const PAGE_ROWS = 1000;
/** The library encodes keys into a buffer of 4,096 bytes, and one UTF-16 unit takes up to three. */
const LONGEST_SHORT_KEY = 1024;

const OPTIONS = {
  encoding: 'binary',
  keyEncoder: {
    writeKey: (key: string, target: Buffer, start: number): number => start + target.write(key, start),
    readKey: (source: Buffer, start: number, end: number): string => source.toString('utf8', start, end),
  },
  writeBufferSize: WRITE_BUFFER_BYTES,
  // By default RocksDB keeps up to 16 write buffers to detect conflicts between writers. We have a single writer.
  maxWriteBufferNumber: 2,
  maxWriteBufferSizeToMaintain: 1,
  // The database is read once, from end to end.
  noBlockCache: true,
  bloomFilterBitsPerKey: 0,
};

const DEFAULT_OPTIONS_FILE = `[Version]
  rocksdb_version=6.17.3
  options_file_version=1.1
[DBOptions]
[CFOptions "default"]
`;

export const harperBinding: Binding = {
  format: 2,
  async open(path, mode) {
    const library = loadLibrary();
    class StoreOfLongKeys extends library.Store {
      override encodeKey(key: string): Buffer {
        return key.length > LONGEST_SHORT_KEY ? Buffer.from(key) : super.encodeKey(key);
      }
    }
    const database = new library.RocksDatabase(new StoreOfLongKeys(path, { ...OPTIONS, readOnly: mode === 'read' }));
    await withOptionsFile(path, mode, () => database.open());
    return connectionTo(library, database, path);
  },
};

/**
 * RocksDB keeps a record of its options, which it never reads again. This library refuses a database without one, and
 * the binding for Node.js 20 does not. So a file of defaults stands in while such a database is being opened.
 */
async function withOptionsFile(path: string, mode: OpenMode, open: () => void): Promise<void> {
  if (mode === 'create' || (await readdir(path)).some((name) => /^OPTIONS-\d+$/.test(name))) return open();
  const file = join(path, 'OPTIONS-000001');
  await writeDurably(file, DEFAULT_OPTIONS_FILE);
  try {
    open();
  } finally {
    await rm(file, { force: true });
  }
}

function connectionTo({ Transaction }: Library, database: RocksDatabase, path: string): Connection {
  return {
    get: async (key) => database.getSync(key),
    pages: () => pagesOf(database),
    batch() {
      const transaction = new Transaction(database.store, { disableSnapshot: true });
      return {
        put: (key, value) => transaction.putSync(key, value),
        delete: (key) => transaction.removeSync(key),
        async commit() {
          await transaction.commit();
          await database.syncWal();
        },
      };
    },
    async close() {
      try {
        database.close();
      } catch {
        await release(database, path);
      }
    },
  };
}

async function* pagesOf(database: RocksDatabase): AsyncGenerator<StoredRow[]> {
  let [rows, bytes]: [StoredRow[], number] = [[], 0];
  for (const row of database.getRange({ fillCache: false })) {
    bytes += row.value.length;
    if (rows.push(row) < PAGE_ROWS && bytes < PAGE_BYTES) continue;
    yield rows;
    [rows, bytes] = [[], 0];
  }
  yield rows;
}

/**
 * After an I/O error RocksDB refuses to flush, so `close` fails, and the library keeps the path reserved for the life
 * of the process. Only `destroy` releases it, and that deletes whatever is at the path. So the files are moved away for
 * that moment. They need no flush: every acknowledged write is in the write-ahead log.
 */
async function release(database: RocksDatabase, path: string): Promise<void> {
  await rename(path, whileClosing(path));
  try {
    database.destroy();
  } finally {
    await finishClosing(path);
  }
}

/** Moves the database back, if a crash interrupted `release`. */
export async function finishClosing(path: string): Promise<void> {
  if (!existsSync(whileClosing(path))) return;
  await rename(whileClosing(path), path);
  await syncDirectory(dirname(path));
}

function whileClosing(path: string): string {
  return `${path}.closing`;
}

function loadLibrary(): Library {
  try {
    return createRequire(import.meta.url)(PACKAGE);
  } catch (cause) {
    const [reason] = messageOf(cause).split('\n');
    const advice = /GLIBC/.test(reason ?? '')
      ? "It needs glibc 2.34 and GCC 12's libstdc++: use a newer system, or Node.js 20"
      : 'Install Praetor again under this version of Node.js, with its optional dependencies';
    throw new PraetorError(
      'failed_precondition',
      `Node.js ${process.versions.node} needs the package ${PACKAGE} for RocksDB (${reason}). ${advice}`,
      { cause },
    );
  }
}
