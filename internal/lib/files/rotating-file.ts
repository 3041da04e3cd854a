import {
  closeSync,
  existsSync,
  fchmodSync,
  fstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join, parse } from 'node:path';

const RETRY_MS = 10_000;

export interface Rotation {
  readonly path: string;
  readonly mode: number;
  readonly rotateMs: number;
  readonly rotateBytes: number;
  /** How many rotated files to keep, besides the current one. */
  readonly keptFiles: number;
}

interface OpenFile {
  readonly descriptor: number;
  /** A device or a pipe is never rotated. */
  readonly isPlain: boolean;
  readonly startedAt: number;
  bytes: number;
}

/**
 * A log file, which is renamed to NAME-TIME.EXT and started again once it is old or large. Writes are synchronous, so
 * that a line survives a crash of the process. After a failed write, later ones are still attempted.
 */
export class RotatingFile {
  #file: OpenFile | undefined;
  #retryAt = 0;

  /** Throws if the file cannot be opened. */
  constructor(private readonly options: Rotation) {
    this.#open();
  }

  append(line: string): void {
    const { rotateMs, rotateBytes } = this.options;
    const bytes = Buffer.from(`${line}\n`);
    let file = this.#file ?? this.#open();
    const isDue = file.bytes + bytes.length > rotateBytes || Date.now() - file.startedAt >= rotateMs;
    if (isDue && file.isPlain && file.bytes > 0 && Date.now() >= this.#retryAt) file = this.#tryToRotate();
    writeFileSync(file.descriptor, bytes);
    file.bytes += bytes.length;
  }

  close(): void {
    if (this.#file) closeSync(this.#file.descriptor);
    this.#file = undefined;
  }

  #open(): OpenFile {
    const { path, mode } = this.options;
    mkdirSync(dirname(path), { recursive: true });
    const descriptor = openSync(path, 'a', mode);
    const stats = fstatSync(descriptor);
    const isPlain = stats.isFile() && !path.startsWith('/dev/');
    if (isPlain) fchmodSync(descriptor, mode);
    this.#file = {
      descriptor,
      isPlain,
      startedAt: (stats.size > 0 && stats.birthtimeMs) || Date.now(),
      bytes: stats.size,
    };
    return this.#file;
  }

  /** If the file cannot be renamed, as in a directory that is not writable, it grows. That is better than losing lines. */
  #tryToRotate(): OpenFile {
    try {
      return this.#rotate();
    } catch {
      this.#retryAt = Date.now() + RETRY_MS;
      this.close();
      return this.#open();
    }
  }

  #rotate(): OpenFile {
    const { path, keptFiles } = this.options;
    const { dir, name, ext } = parse(path);
    const timeOf = (entry: string): number => Number(entry.slice(name.length + 1, entry.length - ext.length));
    const nameAt = (time: number): string => `${name}-${time}${ext}`;
    const times = readdirSync(dir || '.').flatMap((entry) =>
      timeOf(entry) > 1e12 && entry === nameAt(timeOf(entry)) ? timeOf(entry) : [],
    );
    const time = times.reduce((latest, each) => Math.max(latest, each + 1), Date.now());
    this.close();
    if (existsSync(path)) renameSync(path, join(dir, nameAt(time)));
    for (const old of [...times, time].sort((a, b) => b - a).slice(keptFiles))
      rmSync(join(dir, nameAt(old)), { force: true });
    return this.#open();
  }
}
