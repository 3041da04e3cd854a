import { isJsonArray, isJsonObject, type Json, type JsonObject } from '../../lib/json/exact.js';
import type { RecordKind } from '../../storage/snapshot/consul-records.js';
import type { ScratchState } from './scratch-state.js';

/** Writes the records of one kind. */
export interface Converter {
  readonly kind: RecordKind;
  /** Further kinds that it reads through `recordsOf`. */
  readonly alsoReads?: readonly RecordKind[];
  /** Its records may refer to each other, so those that fail are tried again while any succeeds. */
  readonly hasOrder?: boolean;
  /** It is shown, and so holds no secret. */
  nameOf(record: JsonObject): Json | undefined;
  /** Resolves to a reason if the record is left out on purpose. If it rejects, the whole snapshot is refused. */
  write(
    record: JsonObject,
    scratch: ScratchState,
    recordsOf: (kind: RecordKind) => JsonObject[],
  ): Promise<string | undefined>;
}

export function objectsIn(json: Json | undefined): JsonObject[] {
  return isJsonArray(json) ? json.filter(isJsonObject) : [];
}
