import type { Entry } from '../../../gen/praetor/kv/v1/kv_pb.js';
import type { Json } from '../../../sdk/authoring.js';
import { encodeBase64 } from '../../lib/base64.js';

interface Indexes {
  readonly createIndex: number | bigint;
  readonly modifyIndex: number | bigint;
}

/** An entry as /v1 shows it. */
export function entryJson(key: string, { lockIndex, flags, value, session }: Entry, indexes: Indexes): Json {
  return {
    LockIndex: lockIndex,
    Key: key,
    Flags: flags,
    Value: value.length > 0 ? encodeBase64(value) : null,
    Session: session || undefined,
    CreateIndex: indexes.createIndex,
    ModifyIndex: indexes.modifyIndex,
  };
}
