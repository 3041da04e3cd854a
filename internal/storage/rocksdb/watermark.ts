import { writeSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { readIfPresent, writeDurably } from '../../lib/files/durable-file.js';

/**
 * A file that holds an index which the database is known to have reached. RocksDB treats damage in its write-ahead log
 * as the torn end that a crash leaves, and silently drops the rest of the log. Comparing with the watermark detects
 * that loss. The file is written after each commit and never synced, so after a power cut it may be too low, but never
 * too high.
 */
export class Watermark {
  private constructor(private readonly file: FileHandle) {}

  /** Resolves to 0 if there is no file, and to undefined if the file is damaged. */
  static async read(path: string): Promise<number | undefined> {
    const text = (await readIfPresent(path)) ?? '0';
    return /^\d+\s*$/.test(text) ? Number(text) : undefined;
  }

  static async create(path: string, index: number): Promise<Watermark> {
    await writeDurably(path, format(index));
    return new Watermark(await open(path, 'r+'));
  }

  raise(index: number): void {
    writeSync(this.file.fd, format(index), 0);
  }

  close(): Promise<void> {
    return this.file.close();
  }
}

function format(index: number): string {
  return `${String(index).padStart(16, '0')}\n`;
}
