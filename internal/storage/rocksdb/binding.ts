export type OpenMode = 'read' | 'write' | 'create';

export interface StoredRow {
  readonly key: string;
  readonly value: Buffer;
}

/** A native RocksDB addon. No one addon runs on every supported Node.js. */
export interface Binding {
  /** The format number that a data directory needs once this binding has written to it. */
  readonly format: number;
  /** In 'read' mode no file is changed and no lock is taken. */
  open(path: string, mode: OpenMode): Promise<Connection>;
}

/** One open database. */
export interface Connection {
  get(key: string): Promise<Buffer | undefined>;
  /** All rows in order of key, a few at a time. */
  pages(): AsyncIterable<readonly StoredRow[]>;
  batch(): WriteBatch;
  /** It also works after a failed write, so that the database can be opened again. */
  close(): Promise<void>;
}

export interface WriteBatch {
  put(key: string, value: Buffer): void;
  delete(key: string): void;
  /** Atomic. Resolves only once the write-ahead log has been synced to disk. */
  commit(): Promise<void>;
}

export const PAGE_BYTES = 2 ** 20;
export const WRITE_BUFFER_BYTES = 32 * 2 ** 20;
