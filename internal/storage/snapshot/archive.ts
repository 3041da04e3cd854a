// The archive that Consul's snapshots are: a gzipped tar of meta.json, state.bin and SHA256SUMS.
import { createHash, type Hash } from 'node:crypto';
import { pipeline, Readable } from 'node:stream';
import { constants, createGunzip, createGzip } from 'node:zlib';

const [META, STATE, SUMS] = ['meta.json', 'state.bin', 'SHA256SUMS'] as const;
const MAX_TEXT_BYTES = 2 ** 20;
/** Headers and padding. The bound keeps a small file from unpacking to endless zeros. */
const MAX_OTHER_BYTES = 4 * 2 ** 20;
const BLOCK = 512;

export type ArchivePart = { readonly meta: unknown } | { readonly state: Uint8Array };

export function isArchive(start: Uint8Array): boolean {
  return start[0] === 0x1f && start[1] === 0x8b;
}

export function writeArchive(meta: object, state: readonly Uint8Array[], now: Date): AsyncIterable<Uint8Array> {
  async function* blocks(): AsyncGenerator<Uint8Array> {
    const { Header } = await import('tar');
    const sums: string[] = [];
    function* entry(path: string, pieces: readonly Uint8Array[]): Generator<Uint8Array> {
      const [size, digest, head] = [
        pieces.reduce((sum, { length }) => sum + length, 0),
        createHash('sha256'),
        Buffer.alloc(BLOCK),
      ];
      new Header({ path, size, mode: 0o600, mtime: now, type: 'File' }).encode(head);
      yield head;
      for (const piece of pieces) yield digest.update(piece) && piece;
      yield Buffer.alloc((BLOCK - (size % BLOCK)) % BLOCK);
      sums.push(`${digest.digest('hex')}  ${path}\n`);
    }
    yield* entry(META, [Buffer.from(`${JSON.stringify(meta)}\n`)]);
    yield* entry(STATE, state);
    yield* entry(SUMS, [Buffer.from(sums.join(''))]);
    yield Buffer.alloc(2 * BLOCK);
  }
  // The state is compressed already.
  return pipeline(Readable.from(blocks()), createGzip({ level: constants.Z_NO_COMPRESSION }), () => {});
}

/** Yields the metadata, and then the state in pieces. The sums are at the end, so all that is valid only if it ends without throwing. */
export async function* readArchive(
  file: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
): AsyncGenerator<ArchivePart> {
  const parser = new (await import('tar')).Parser({ strict: true, brotli: false, zstd: false });
  const [digests, texts] = [new Map<string, Hash>(), new Map<string, Buffer[]>()];
  const textOf = (path: string): string => Buffer.concat(texts.get(path) ?? []).toString();
  let [pieces, fault, otherBytes]: [Buffer[], unknown, number] = [[], undefined, 0];
  parser.on('error', (error) => {
    fault ??= error;
  });
  parser.on('entry', (entry) => {
    const { path, size } = entry;
    if (path !== [META, STATE, SUMS][digests.size])
      fault ??= new Error(`it holds an unexpected file, ${JSON.stringify(path)}`);
    if (path !== STATE && size > MAX_TEXT_BYTES) fault ??= new Error(`its ${path} is too large`);
    const digest = createHash('sha256');
    digests.set(path, digest);
    texts.set(path, []);
    entry.on('data', (piece: Buffer) => {
      digest.update(piece);
      (path === STATE ? pieces : texts.get(path))?.push(piece);
    });
  });
  let hasMeta = false;
  for await (const chunk of pipeline(Readable.from(file), createGunzip(), () => {})) {
    // The parser would unpack a second layer of compression by itself, with no bound.
    if (otherBytes === 0 && chunk[0] === 0x1f) throw new Error('it is compressed twice');
    parser.write(chunk);
    otherBytes += chunk.length - pieces.reduce((sum, { length }) => sum + length, 0);
    if (fault) throw fault;
    if (otherBytes > MAX_OTHER_BYTES) throw new Error('it holds more than its files');
    if (!hasMeta && digests.has(STATE)) yield { meta: JSON.parse(textOf(META)) };
    hasMeta = digests.has(STATE);
    for (const state of pieces) yield { state };
    pieces = [];
  }
  parser.end();
  if (fault) throw fault;
  const listed = textOf(SUMS).split('\n');
  for (const path of [META, STATE])
    if (!listed.includes(`${digests.get(path)?.digest('hex')}  ${path}`))
      throw new Error(`its ${path} fails its checksum`);
}
