// Estimates the memory that the state uses, on the JavaScript heap and outside it. The estimates depend only on the
// data, so every server computes the same figure. test/storage/quota.test.ts compares them with the real heap.
import { NONE, type Stored } from './resource.js';

/** The resource's object, its ID, its uid and its generation. */
const RESOURCE_BYTES = 340;
/** A slot in the B-tree, and the header of its key. */
const INDEX_KEY_BYTES = 100;
const OWNER_BYTES = 300;
const OBJECT_BYTES = 40;
const FIELD_BYTES = 16;
const STRING_BYTES = 24;
/** A typed array, its buffer, and the allocation behind that. */
const BYTE_ARRAY_BYTES = 260;

/** V8 uses two bytes for every character of a string that contains one of these. */
const WIDE = /[\u0100-\uffff]/;

export function bytesOfResource({ id, owner, metadata, labels, fieldOwners, extras, status, data }: Stored): number {
  const rare =
    (owner ? OWNER_BYTES + bytesOfText(owner.name) : 0) +
    bytesOfMap(metadata) +
    bytesOfMap(status) +
    bytesOfMap(labels) +
    bytesOfValue(fieldOwners) +
    bytesOfValue(extras);
  return RESOURCE_BYTES + bytesOfText(id.name) + bytesOfValue(data) + rare;
}

export function bytesOfIndexKey(indexKey: string): number {
  return INDEX_KEY_BYTES + bytesOfText(indexKey);
}

function bytesOfMap(map: object): number {
  return map === NONE ? 0 : bytesOfValue(map);
}

function bytesOfText(text: string): number {
  return text.length > 64 && WIDE.test(text) ? 2 * text.length : text.length;
}

function bytesOfValue(value: unknown): number {
  if (typeof value === 'string') return value === '' ? 0 : STRING_BYTES + bytesOfText(value);
  if (typeof value !== 'object' || value === null) return 0;
  if (value instanceof Uint8Array) return BYTE_ARRAY_BYTES + value.length;
  let bytes = OBJECT_BYTES;
  if (Array.isArray(value)) for (const item of value) bytes += FIELD_BYTES + bytesOfValue(item);
  // Field names are shared between messages and map keys are not. Counting both errs on the safe side.
  else for (const key in value) bytes += FIELD_BYTES + bytesOfText(key) + bytesOfValue(value[key as never]);
  return bytes;
}
