import { timestampDate } from '@bufbuild/protobuf/wkt';
import type { Entry } from '../../../gen/praetor/kv/v1/kv_pb.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { shownNamespace } from '../../lib/json/namespace.js';

interface Indexes {
  readonly createIndex: number | bigint;
  readonly modifyIndex: number | bigint;
}

/** An entry as /v1 shows it. */
export function entryJson(
  key: { name: string; namespace: string },
  { lockIndex, flags, value, session, expirationTime }: Entry,
  indexes: Indexes,
): JsonObject {
  return {
    LockIndex: lockIndex,
    Key: key.name,
    Flags: flags,
    Value: value.length > 0 ? Buffer.from(value.buffer, value.byteOffset, value.length).toString('base64') : null,
    Session: session || undefined,
    ExpirationTime: expirationTime && timestampDate(expirationTime).toISOString(),
    Namespace: shownNamespace(key),
    CreateIndex: indexes.createIndex,
    ModifyIndex: indexes.modifyIndex,
  };
}
