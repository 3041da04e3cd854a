// The snapshot file: a line that names the format, then gzip of length-prefixed frames. See docs/storage.md.
import { createHash } from 'node:crypto';
import { pipeline, Readable } from 'node:stream';
import { constants, createGunzip, createGzip } from 'node:zlib';
import { create, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { timestampDate, timestampFromDate } from '@bufbuild/protobuf/wkt';
import { FrameSchema } from '../../../gen/praetor/snapshot/v1/snapshot_pb.js';
import { invalid, messageOf, PraetorError } from '../../lib/errors.js';
import { framesOf, withLength } from '../../lib/net/frames.js';
import { decodeMessage } from '../../lib/protobuf/messages.js';
import type { Row } from '../backend.js';
import { ALL_RESOURCES, toRowKey } from '../index-keys.js';
import type { Layouts } from '../resource.js';
import { encodeResource } from '../rows.js';
import type { State } from '../state.js';
import { isArchive } from './archive.js';

export const SNAPSHOT_FORMAT = 1;
const MAGIC = /^praetor snapshot (\d+)\n/;
const FRAME_BYTES = 256 * 1024;
/** A frame ends after the row that fills it, so this also limits the size of one resource. */
const MAX_FRAME_BYTES = 2 ** 28;
/** An upper bound on the protobuf tags and lengths around a row. */
const ROW_OVERHEAD = 32;

export interface SnapshotInfo {
  readonly index: number;
  readonly takenAt: Date;
}

/** Streams every resource of a state, whether or not a module defines its type. The state must not change. */
export async function* writeSnapshot(state: State, layouts: Layouts, now: Date): AsyncGenerator<Uint8Array> {
  yield Buffer.from(`praetor snapshot ${SNAPSHOT_FORMAT}\n`);
  yield* pipeline(
    Readable.from(framesFor(state, layouts, now)),
    createGzip({ level: constants.Z_BEST_SPEED }),
    () => {},
  );
}

async function* framesFor(state: State, layouts: Layouts, now: Date): AsyncGenerator<Uint8Array> {
  const digest = createHash('sha256');
  const frame = (content: MessageInitShape<typeof FrameSchema>['content']): Uint8Array =>
    withLength(toBinary(FrameSchema, create(FrameSchema, { content })));
  const counted = (bytes: Uint8Array): Uint8Array => digest.update(bytes) && bytes;
  yield counted(frame({ case: 'start', value: { index: state.index, takenAt: timestampFromDate(now) } }));
  let after: string | undefined;
  for (;;) {
    const rows: Row[] = [];
    let bytes = 0;
    state.scan(ALL_RESOURCES, after, (resource, indexKey) => {
      const value = encodeResource(resource, layouts);
      rows.push({ key: toRowKey(indexKey), value });
      after = indexKey;
      bytes += indexKey.length + value.length;
      return bytes < FRAME_BYTES;
    });
    if (rows.length === 0) break;
    yield counted(frame({ case: 'rows', value: { rows } }));
    await new Promise(setImmediate);
  }
  yield frame({ case: 'end', value: { digest: digest.digest() } });
}

/**
 * Reads a snapshot, and passes its rows to `take`. The checksum is at the end, so the rows are valid only if this
 * resolves.
 */
export async function readSnapshot(
  file: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  take: (rows: readonly Row[], info: SnapshotInfo) => void | Promise<void>,
): Promise<SnapshotInfo> {
  const digest = createHash('sha256');
  let info: SnapshotInfo | undefined;
  let whole = false;
  try {
    const plain = pipeline(
      Readable.from(afterFirstLine(unwrapped(file))),
      createGunzip({ chunkSize: FRAME_BYTES }),
      () => {},
    );
    for await (const bytes of framesOf(plain, MAX_FRAME_BYTES)) {
      const { content } = decodeMessage(FrameSchema, bytes);
      if (whole) throw new Error('it goes on after its end');
      if (!info && content.case === 'start' && content.value.takenAt) {
        info = { index: content.value.index, takenAt: timestampDate(content.value.takenAt) };
      } else if (info && content.case === 'rows') {
        checkFilled(content.value.rows, bytes.length);
        await take(content.value.rows, info);
      } else if (content.case === 'end' && digest.copy().digest().equals(content.value.digest)) {
        whole = true;
      } else {
        throw new Error('it fails its checksum');
      }
      digest.update(withLength(bytes));
    }
    if (!info || !whole) throw new Error('its end is missing');
    return info;
  } catch (cause) {
    if (cause instanceof PraetorError) throw cause;
    throw new PraetorError('invalid_argument', `the snapshot is truncated or damaged: ${messageOf(cause)}`, { cause });
  }
}

// Rejects frames that are mostly padding. The caller limits the size of the rows, but not of what is unpacked around
// them.
function checkFilled(rows: readonly Row[], frameBytes: number): void {
  if (rows.length === 0) throw new Error('a frame has no rows');
  const rowBytes = rows.reduce((sum, { key, value }) => sum + Buffer.byteLength(key) + value.length + ROW_OVERHEAD, 0);
  if (frameBytes > rowBytes) throw new Error('a frame holds more than its rows');
}

/** A file that was saved for Consul's CLI is in an envelope. */
async function* unwrapped(file: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const chunks = (async function* () {
    yield* file;
  })();
  const { value: first = new Uint8Array() } = await chunks.next();
  async function* whole(): AsyncGenerator<Uint8Array> {
    yield first;
    yield* chunks;
  }
  yield* isArchive(first) ? (await import('./consul-envelope.js')).outOfConsulEnvelope(whole()) : whole();
}

async function* afterFirstLine(file: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  let start: Buffer | undefined = Buffer.alloc(0);
  for await (const chunk of file) {
    if (!start) {
      yield chunk;
      continue;
    }
    start =
      start.length === 0 ? Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length) : Buffer.concat([start, chunk]);
    if (start.length < 32) continue;
    yield start.subarray(checkFirstLine(start));
    start = undefined;
  }
  if (start) yield start.subarray(checkFirstLine(start));
}

/** Returns the line's length. */
function checkFirstLine(start: Buffer): number {
  const [line, format] = MAGIC.exec(start.toString('latin1', 0, 32)) ?? [];
  if (!line) throw invalid("this is not a snapshot of Praetor's");
  if (Number(format) > SNAPSHOT_FORMAT)
    throw invalid(`a newer Praetor wrote this snapshot (format ${format}): upgrade Praetor`);
  return line.length;
}
