// The only file that knows that there are two RocksDB bindings.
import { existsSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import { Pacer } from '../../lib/async/pacer.js';
import { PraetorError, quote } from '../../lib/errors.js';
import { isLarge, type Row, type RowWrite } from '../backend.js';
import type { Binding, Connection, OpenMode, WriteBatch } from './binding.js';
import { finishClosing, harperBinding } from './harper-binding.js';
import { levelBinding } from './level-binding.js';

type Writes = readonly { readonly writes: readonly RowWrite[] }[];

const CHECKSUM_BYTES = 4;

/** The binding that runs on a version of Node.js. */
export function bindingFor(nodeVersion: string): Binding {
  const [major = 0, minor = 0] = nodeVersion.split('.').map(Number);
  if (major === 20) return levelBinding;
  if (major >= 24 || (major === 22 && minor >= 18)) return harperBinding;
  throw new PraetorError(
    'failed_precondition',
    `RocksDB does not run on Node.js ${nodeVersion}: use Node.js 24 or later, 22.18 or later, or 20.19`,
  );
}

/** RocksDB with a checksum on every row: the binding for Node.js 20 turns RocksDB's own off for scans. */
export class Database {
  private constructor(private readonly connection: Connection) {}

  /** The format number that a data directory must have before its database is opened for writing. */
  static get format(): number {
    return bindingFor(process.versions.node).format;
  }

  /** In 'read' mode no file is changed and no lock is taken. */
  static async open(path: string, mode: OpenMode): Promise<Database> {
    await finishClosing(path);
    if (mode !== 'create' && !existsSync(path)) throw new Error('its database is missing');
    return new Database(await bindingFor(process.versions.node).open(path, mode));
  }

  async get(key: string): Promise<Uint8Array | undefined> {
    const stored = await this.connection.get(key);
    return stored && verified(key, stored);
  }

  async *pages(): AsyncGenerator<Row[]> {
    for await (const page of this.connection.pages())
      yield page.map(({ key, value }) => ({ key, value: verified(key, value) }));
  }

  /** One atomic write, synced to disk. With `replaces`, it first deletes every row. */
  async write(writes: Writes, replaces = false): Promise<void> {
    const batch = this.connection.batch();
    const pacer = isLarge(writes) ? new Pacer() : undefined;
    if (replaces) await this.#deleteAll(batch);
    for (const transaction of writes) {
      for (const { key, value } of transaction.writes) {
        if (value) batch.put(key, withChecksum(key, value));
        else batch.delete(key);
        if (pacer?.due()) await pacer.pause();
      }
    }
    await batch.commit();
  }

  close(): Promise<void> {
    return this.connection.close();
  }

  // Neither binding can delete a range atomically.
  async #deleteAll(batch: WriteBatch): Promise<void> {
    const pacer = new Pacer();
    for await (const page of this.connection.pages()) {
      for (const { key } of page) {
        batch.delete(key);
        if (pacer.due()) await pacer.pause();
      }
    }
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
