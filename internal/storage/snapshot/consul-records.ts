// The records in the state.bin of a Consul snapshot: a header, and then each record's type and its MessagePack value.
import { isUtf8 } from 'node:buffer';
import { decodeMulti, decodeMultiStream } from '@msgpack/msgpack';
import { invalid, messageOf, PraetorError, quote } from '../../lib/errors.js';
import { isJsonObject, type Json, type JsonObject } from '../../lib/json/exact.js';
import { encodeBase64 } from '../../lib/text/base64.js';
import { readArchive } from './archive.js';
import { MsgpackBounds } from './msgpack-bounds.js';

/** By the number that marks each in the file. */
const KINDS = {
  0: 'registration',
  2: 'key',
  3: 'session',
  4: 'token of the legacy format',
  5: 'tombstone',
  6: 'coordinate batch',
  7: 'prepared query',
  9: 'autopilot configuration',
  12: 'intention',
  13: 'CA root',
  14: 'CA key',
  15: 'CA configuration',
  16: 'index',
  17: 'token',
  19: 'policy',
  22: 'config entry',
  23: 'role',
  25: 'binding rule',
  27: 'auth method',
  29: 'partial write',
  30: 'federation state',
  31: 'system metadata',
} as const;

export type RecordKind = (typeof KINDS)[keyof typeof KINDS];

export interface ConsulRecord {
  /** "record of type N" for one that is not known. */
  readonly kind: RecordKind | `record of type ${number}`;
  /** Times are in RFC 3339, and a key's value is in base64. It throws if the record has text that is not UTF-8. */
  json(): JsonObject;
}

/** Consul's own bookkeeping. Praetor has no use for it, or makes it again by itself. */
export const BOOKKEEPING: readonly string[] = [
  'tombstone',
  'index',
  'partial write',
  'federation state',
  'system metadata',
] satisfies RecordKind[];

/** Whether a restore converts records of this kind, or has no need of them. */
export function isHandled(kind: ConsulRecord['kind']): boolean {
  return !kind.startsWith('record of type') && kind !== 'coordinate batch' && kind !== 'token of the legacy format';
}

const MAX_VALUE_BYTES = 2 ** 26;
/** Consul writes bytes as strings, so those are decoded here, where it is known which are text. */
const OPTIONS = {
  rawStrings: true,
  useBigInt64: true,
  maxStrLength: MAX_VALUE_BYTES,
  maxBinLength: MAX_VALUE_BYTES,
  maxExtLength: 64,
};
const TIMES = /(Time|At|^NotBefore|^NotAfter)$/;
/** The seconds from the year 1 to 1970. */
const UNIX_EPOCH = 62_135_596_800n;

/** Whether this archive is of Consul's own making, as opposed to an envelope around a snapshot of Praetor's. */
export async function isConsulSnapshot(file: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): Promise<boolean> {
  try {
    for await (const part of readArchive(file))
      return 'meta' in part && (part.meta as JsonObject | null)?.Version === 1;
  } catch {
    // The reader of Praetor's snapshots says what is wrong with it.
  }
  return false;
}

/**
 * Passes each record to `take`, and resolves to the snapshot's index. The sums are at the end, so the records are valid
 * only if this resolves. `maxBytes` bounds the unpacked state.
 */
export async function readConsulSnapshot(
  file: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  maxBytes: number,
  take: (record: ConsulRecord) => void,
): Promise<number> {
  const guard = new MsgpackBounds();
  let [bytes, index] = [0, 0];
  async function* state(): AsyncGenerator<Uint8Array> {
    for await (const part of readArchive(file)) {
      if ('meta' in part) index = Number((part.meta as JsonObject).Index);
      else {
        bytes += part.state.length;
        if (bytes > maxBytes)
          throw new PraetorError('too_large', `the snapshot unpacks to more than ${maxBytes} bytes`);
        guard.check(part.state);
        yield part.state;
      }
    }
    guard.end();
  }
  try {
    let [position, type] = [0, 0];
    for await (const value of decodeMultiStream<undefined>(state(), OPTIONS)) {
      if (position % 2 === 1 && !Number.isInteger(value)) throw new Error('a record has no type');
      if (position % 2 === 1) type = Number(value);
      else if (position > 0)
        take({
          kind: KINDS[type as keyof typeof KINDS] ?? `record of type ${type}`,
          json: () => recordJson(type, value),
        });
      position++;
    }
    if (position % 2 === 0) throw new Error('its last record is missing');
    if (!Number.isSafeInteger(index) || index < 0) throw new Error('it has no valid index');
    return index;
  } catch (cause) {
    if (cause instanceof PraetorError) throw cause;
    throw new PraetorError('invalid_argument', `the snapshot is truncated or damaged: ${messageOf(cause)}`, { cause });
  }
}

function recordJson(type: number, value: unknown): JsonObject {
  const { Value, ...rest } =
    KINDS[type as keyof typeof KINDS] === 'key' ? (value as { Value?: Uint8Array | null }) : { Value: undefined };
  if (Value !== undefined) return { ...objectOf(rest), Value: encodeBase64(Value ?? new Uint8Array()) };
  if (KINDS[type as keyof typeof KINDS] !== 'config entry')
    return objectOf(Array.isArray(value) ? { items: value } : value);
  // It is encoded apart, as its kind and then a request that holds it. Some kinds are encoded apart once more.
  const [, request] = inside(value);
  const { Entry } = request as { Entry?: unknown };
  return objectOf(Entry instanceof Uint8Array ? inside(Entry)[0] : Entry);
}

function inside(value: unknown): unknown[] {
  if (!(value instanceof Uint8Array)) throw invalid('it is not encoded as expected');
  const guard = new MsgpackBounds();
  guard.check(value);
  guard.end();
  return [...decodeMulti<undefined>(value, OPTIONS)];
}

function objectOf(value: unknown): JsonObject {
  const json = jsonOf(value, '', 0);
  if (!isJsonObject(json)) throw invalid('it is not an object');
  return json;
}

function jsonOf(value: unknown, name: string, depth: number): Json {
  if (typeof value === 'bigint') return Number.isSafeInteger(Number(value)) ? Number(value) : value;
  if (value instanceof Uint8Array)
    return TIMES.test(name) && value[0] === 1 && value.length === 15 ? timeOf(value) : textOf(value, name);
  if (value instanceof Date) return value.getUTCFullYear() > 1 ? value.toISOString() : null;
  if (Array.isArray(value)) return value.map((item) => jsonOf(item, '', depth + 1));
  if (typeof value !== 'object' || value === null) return value as Json;
  const isDigest = ([key, each]: [string, unknown]): boolean =>
    key === 'Hash' && depth === 0 && typeof each !== 'string';
  return Object.fromEntries(
    Object.entries(value).flatMap((entry) =>
      isDigest(entry) ? [] : [[entry[0], jsonOf(entry[1], entry[0], depth + 1)]],
    ),
  );
}

/** Consul takes any bytes as text, and may cut a check's output inside a character. A name must be exact, and prose need not. */
function textOf(bytes: Uint8Array, name: string): string {
  const text = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString();
  if (isUtf8(bytes) || ['Output', 'Notes', 'Description'].includes(name)) return text;
  throw invalid(`its ${name || 'value'} ${quote(text)} is not UTF-8`);
}

/** Go's binary form: a version, the seconds since the year 1, nanoseconds, and a zone. Its zero is no time. */
function timeOf(bytes: Uint8Array): Json {
  const view = new DataView(bytes.buffer, bytes.byteOffset);
  const seconds = view.getBigInt64(1);
  if (seconds === 0n) return null;
  const fraction = `.${String(view.getUint32(9)).padStart(9, '0')}`.replace(/\.?0+$/, '');
  return new Date(Number(seconds - UNIX_EPOCH) * 1000).toISOString().replace('.000', fraction);
}
