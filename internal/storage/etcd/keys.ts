// The keys in etcd, and the operations on them. This is a stored format: see docs/storage.md before changing it.
import { createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';
import type { MessageInitShape } from '@bufbuild/protobuf';
import { Compare_Target, type CompareSchema, type OperationSchema } from '../../../gen/etcdserverpb/etcd_pb.js';
import type { KeyRange } from './client.js';

/** etcd's cost for each page is proportional to the whole range, so the rows are spread over many small ranges. */
export const SHARDS = Array.from({ length: 256 }, (_, shard) => shard.toString(16).padStart(2, '0'));

export type Operation = MessageInitShape<typeof OperationSchema>;
export type Guard = MessageInitShape<typeof CompareSchema>;

export class Keys {
  /** The keys that followers watch: the head, `alive` and the log. */
  readonly watched: KeyRange;
  readonly head: Buffer;
  /** Holds the leader's term, for as long as its lease lasts. */
  readonly alive: Buffer;
  /** Starts with the leader's term, and changes with each transaction of a checkpoint, which it guards. */
  readonly fence: Buffer;
  /** The number of the last batch that is wholly in the rows. */
  readonly checkpoint: Buffer;
  /** All shards. */
  readonly rows: KeyRange;
  readonly largeRows: KeyRange;
  readonly servers: KeyRange;

  constructor(private readonly prefix: string) {
    this.watched = this.#under('live/');
    this.head = this.#key('live/head');
    this.alive = this.#key('live/alive');
    this.fence = this.#key('fence');
    this.checkpoint = this.#key('checkpoint');
    this.rows = this.#under('rows/');
    this.largeRows = this.#under('large/');
    this.servers = this.#under('servers/');
  }

  entry(number: number): Buffer {
    return this.#key(`live/log/${padded(number)}`);
  }

  /** The entries after one number, up to and including another. */
  entries(after: number, upTo: number): KeyRange {
    return { key: this.entry(after + 1), rangeEnd: this.entry(upTo + 1) };
  }

  chunk(number: number, batchId: string, position: number): Buffer {
    return this.#key(`staged/${padded(number)}/${batchId}/${padded(position)}`);
  }

  chunksOf(number: number, batchId: string): KeyRange {
    return this.#under(`staged/${padded(number)}/${batchId}/`);
  }

  /** The chunks of all entries up to a number, including those of abandoned batches. */
  chunksUpTo(number: number): KeyRange {
    return { key: this.#key('staged/'), rangeEnd: this.#key(`staged/${padded(number + 1)}`) };
  }

  row(rowKey: string): Buffer {
    return this.#key(`rows/${SHARDS[crc32(rowKey) % SHARDS.length]}/${rowKey}`);
  }

  shard(name: string): KeyRange {
    return this.#under(`rows/${name}/`);
  }

  /** The inverse of `row`. */
  rowKeyOf(key: Uint8Array): string {
    return textOf(key.subarray(this.rows.key.length + '00/'.length));
  }

  largeRow(hash: string): KeyRange {
    return this.#under(`large/${hash}/`);
  }

  largeRowPart(hash: string, position: number): Buffer {
    return this.#key(`large/${hash}/${padded(position)}`);
  }

  hashOfPart(key: Uint8Array): string {
    return textOf(key.subarray(this.largeRows.key.length)).split('/')[0] ?? '';
  }

  server(id: string): Buffer {
    return this.#key(`servers/${id}`);
  }

  #key(name: string): Buffer {
    return Buffer.from(this.prefix + name);
  }

  // "0" is the character after "/".
  #under(folder: string): KeyRange {
    return { key: this.#key(folder), rangeEnd: this.#key(`${folder.slice(0, -1)}0`) };
  }
}

export function hashOf(rowKey: string): string {
  return createHash('sha256').update(rowKey).digest('hex');
}

export function textOf(bytes: Uint8Array | undefined): string {
  return bytes ? Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString() : '';
}

export function get(key: Uint8Array): Operation {
  return { request: { case: 'range', value: { key } } };
}

export function getAt(key: Uint8Array, revision: bigint): Operation {
  return { request: { case: 'range', value: { key, revision } } };
}

export function put(key: Uint8Array, value: Uint8Array | string, lease = 0n): Operation {
  return {
    request: { case: 'put', value: { key, value: typeof value === 'string' ? Buffer.from(value) : value, lease } },
  };
}

export function remove(range: KeyRange | Uint8Array): Operation {
  return { request: { case: 'delete', value: range instanceof Uint8Array ? { key: range } : range } };
}

/** A guard that the key has this value or, if `value` is undefined, does not exist. */
export function holds(key: Uint8Array, value: Uint8Array | undefined): Guard {
  if (value) return { key, target: Compare_Target.VALUE, expected: { case: 'value', value } };
  return { key, target: Compare_Target.VERSION, expected: { case: 'version', value: 0n } };
}

function padded(number: number): string {
  return String(number).padStart(16, '0');
}
