// Reads every row in etcd without building a state from it, for `repair.ts`.

import { BinaryReader } from '@bufbuild/protobuf/wire';
import type { Pair } from '../../../gen/etcdserverpb/etcd_pb.js';
import { WriteSchema } from '../../../gen/praetor/raft/v1/log_pb.js';
import { StoredResourceSchema } from '../../../gen/praetor/storage/v1/storage_pb.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { isResourceRow } from '../index-keys.js';
import { HEAD_KEY, indexOfHead } from '../load.js';
import type { KeyRange } from './client.js';
import type { Context } from './context.js';
import { SHARDS } from './keys.js';
import { largeRowsOf, ROWS_PER_PAGE } from './rows.js';

/** One stored copy of a row. A late request can leave a row with two: one whole, and one in parts. */
export interface Copy {
  readonly key: string;
  /** A resource's version or, for the row "head", the state's index. */
  readonly version: number;
  /** Kept only for rows that are not resources, since those are few. */
  readonly value: Uint8Array | undefined;
  readonly place: Uint8Array | KeyRange;
  /** When etcd last wrote it. */
  readonly revision: number;
  /** etcd has written it more than once. */
  readonly wasOverwritten: boolean;
  /** False if its parts do not fit together. Its key is then empty, unless its first part is there. */
  readonly isReadable: boolean;
}

export function versionOf(key: string, value: Uint8Array): number {
  if (key === HEAD_KEY) return indexOfHead(value);
  return isResourceRow(key) ? fromBinary(StoredResourceSchema, value).version : 0;
}

export async function* copiesAt(context: Context, revision: bigint): AsyncGenerator<Copy> {
  const { etcd, keys } = context;
  for (const range of SHARDS.map((name) => keys.shard(name))) {
    for await (const page of etcd.pages(range, revision, ROWS_PER_PAGE))
      for (const pair of page) yield copyOf(keys.rowKeyOf(pair.key), pair.value, [pair], Buffer.from(pair.key));
  }
  for await (const { hash, parts } of largeRowsOf(context, revision)) yield largeCopyOf(parts, keys.largeRow(hash));
}

function copyOf(key: string, value: Uint8Array, pairs: readonly Pair[], place: Copy['place']): Copy {
  return {
    key,
    version: versionOf(key, value),
    value: isResourceRow(key) ? undefined : value.slice(),
    place,
    revision: Math.max(...pairs.map(({ modRevision }) => Number(modRevision))),
    // A checkpoint deletes the parts of a large row before it writes them again, so their count says nothing.
    wasOverwritten: !(place instanceof Uint8Array) || pairs.some(({ version }) => version > 1n),
    isReadable: true,
  };
}

function largeCopyOf(parts: readonly Pair[], place: KeyRange): Copy {
  const whole = Buffer.concat(parts.map(({ value }) => value));
  try {
    const { key, value = new Uint8Array() } = fromBinary(WriteSchema, whole);
    return copyOf(key, value, parts, place);
  } catch {
    return { ...copyOf('', new Uint8Array(), parts, place), key: keyAtStartOf(whole), isReadable: false };
  }
}

function keyAtStartOf(write: Uint8Array): string {
  try {
    const reader = new BinaryReader(write);
    return reader.tag()[0] === WriteSchema.field.key.number ? reader.string() : '';
  } catch {
    return '';
  }
}
