// A resource as a row of a table.
import { type DescMessage, type JsonValue, toJson } from '@bufbuild/protobuf';
import type { Any } from '@bufbuild/protobuf/wkt';
import { decodeTime } from 'ulid';
import { type Condition, Condition_State, type Resource } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { shortened } from '../../lib/errors.js';
import { isJsonArray, isJsonObject, type Json } from '../../lib/json/exact.js';
import { valueAt } from '../../lib/json/merge-patch.js';
import { registryOf } from '../../lib/protobuf/annotations.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { DELETION_TIMESTAMP } from '../../resource/finalizers.js';
import { fieldNamed } from '../../resource/service/message-json.js';
import type { RemoteType } from './remote-types.js';

const WIDEST_CELL = 80;

export interface Column {
  readonly title: string;
  cell(resource: Resource): string;
}

export function columnsOf(type: RemoteType, withLabels: boolean): Column[] {
  const own = type.info.columns.map(
    ({ name, path }): Column => ({
      title: name.toUpperCase(),
      cell: (resource) => shortened(textOf(valueOfPath(type, resource, path)), WIDEST_CELL),
    }),
  );
  const namespace: Column = { title: 'NAMESPACE', cell: ({ id }) => id?.tenancy?.namespace ?? '' };
  const conditions: Column = {
    title: 'CONDITIONS',
    cell: (resource) => textOf(currentConditions(resource).map((each) => `${each.type}=${stateOf(each)}`)),
  };
  return [
    { title: 'NAME', cell: ({ id }) => id?.name ?? '' },
    ...(type.tenancy.namespace === '*' ? [namespace] : []),
    ...(own.length > 0 ? own : [conditions]),
    { title: 'AGE', cell: ageOfResource },
    ...(withLabels ? [{ title: 'LABELS', cell: ({ labels }: Resource) => textOf(labels) }] : []),
  ];
}

/** Those that are about the resource's present generation. */
export function currentConditions({ status, generation }: Resource): Condition[] {
  return Object.values(status).flatMap((each) => (each.observedGeneration === generation ? each.conditions : []));
}

export function stateOf({ state }: Condition): string {
  if (state === Condition_State.UNKNOWN) return 'Unknown';
  return state === Condition_State.TRUE ? 'True' : 'False';
}

/** Such as "45s", "12m", "5h" or "3d". */
export function ageOf(timeMs: number): string {
  const seconds = Math.max(0, Math.floor((Date.now() - timeMs) / 1000));
  const units = [
    [86_400, 'd'],
    [3600, 'h'],
    [60, 'm'],
  ] as const;
  const [size, unit] = units.find(([each]) => seconds >= 2 * each) ?? [1, 's'];
  return `${Math.floor(seconds / size)}${unit}`;
}

/** A uid starts with the time of its creation. */
export function ageOfResource({ id, metadata }: Resource): string {
  return `${ageOf(decodeTime(id?.uid ?? ''))}${metadata[DELETION_TIMESTAMP] ? ' (deleting)' : ''}`;
}

function valueOfPath({ schema, status }: RemoteType, resource: Resource, path: string): Json | undefined {
  const [part, ...names] = path.split('.');
  const key = names.join('.');
  if (part === 'labels' || part === 'metadata') return valueAt(resource[part], [key]);
  if (part === 'condition')
    return currentConditions(resource).flatMap((each) => (each.type === key ? stateOf(each) : []));
  if (part === 'data') return fieldAt(schema, opened(schema, resource.data), names);
  return Object.values(resource.status).flatMap(({ data, observedGeneration }) =>
    status && data && observedGeneration === resource.generation
      ? [fieldAt(status, opened(status, data), names) ?? null]
      : [],
  );
}

function opened(schema: DescMessage, packed: Any | undefined): JsonValue {
  const message = fromBinary(schema, packed?.value ?? new Uint8Array());
  return toJson(schema, message, { alwaysEmitImplicit: true, registry: registryOf(schema) });
}

/** A path that passes through a list gives the value of each item. */
function fieldAt(schema: DescMessage | undefined, json: Json | undefined, path: readonly string[]): Json | undefined {
  const [name, ...rest] = path;
  if (name === undefined) return json;
  if (isJsonArray(json)) return json.map((item) => fieldAt(schema, item, path) ?? null);
  const field = schema && fieldNamed(schema, name);
  const value = valueAt(json, [field?.jsonName ?? name]);
  if (field?.fieldKind === 'map' && rest.length > 0)
    return fieldAt(field.message, valueAt(value, rest.slice(0, 1)), rest.slice(1));
  return fieldAt(field?.message, value, rest);
}

/** An empty cell is a dash, so that every row has as many words as it has columns. */
function textOf(value: Json | undefined): string {
  if (isJsonArray(value)) return value.map(textOf).join(',') || '-';
  if (isJsonObject(value)) return textOf(Object.entries(value).map(([key, each]) => `${key}=${textOf(each)}`));
  return String(value ?? '') || '-';
}
