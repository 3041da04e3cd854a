import { type DescField, type DescMessage, type JsonValue, type Message, ScalarType } from '@bufbuild/protobuf';
import { isWrapperDesc } from '@bufbuild/protobuf/wkt';
import {
  ConditionSchema,
  ResourceSchema,
  type Status,
  StatusSchema,
} from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { compileFilter, type Selectable, type SelectableField } from '../../lib/filter/compile.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { encodeBase64 } from '../../lib/text/base64.js';
import type { Resource } from '../../storage/resource.js';
import type { ResourceType } from '../contracts.js';
import { matchesSelector, parseSelector } from '../labels.js';
import { openData, schemaOf } from '../schemas.js';
import { namesOf } from './message-json.js';
import { idToWire } from './wire.js';

/**
 * Compiles a filter whose selectors are a resource's field names, in either their JSON or their protobuf spelling.
 * Beside those, `condition.TYPE` selects one condition, in one status or in the whole resource.
 */
export function compileResourceFilter(type: ResourceType, text: string): (resource: Resource) => boolean {
  const fields = new Map(fieldsOf(ResourceSchema));
  const statusFields = new Map(fieldsOf(StatusSchema));
  const { status: typed } = type;
  const conditions: Selectable = { kind: 'map', of: selectableOf(ConditionSchema) };
  const byType = (statuses: readonly Status[]): object =>
    Object.fromEntries(statuses.flatMap((status) => status.conditions.map((each) => [each.type, each])));
  statusFields.set('condition', { type: conditions, get: (status) => byType([status as Status]) });
  if (typed)
    statusFields.set('data', {
      type: selectableOf(typed),
      get: (status) => fromBinary(typed, (status as Status).data?.value ?? new Uint8Array()),
    });
  else statusFields.delete('data');
  const field = (name: string, selectable: Selectable, get: (resource: Resource) => unknown): unknown =>
    fields.set(name, { type: selectable, get: (resource) => get(resource as Resource) });
  field('data', selectableOf(schemaOf(type)), ({ data }) => openData(type, data));
  field('status', { kind: 'map', of: { kind: 'struct', fields: () => statusFields } }, ({ status }) => status);
  field('condition', conditions, ({ status, generation }) =>
    byType(Object.values(status).filter(({ observedGeneration }) => observedGeneration === generation)),
  );
  const test = compileFilter(text, { kind: 'struct', fields: () => fields });
  return ({ id, owner, version, ...rest }) =>
    test({ ...rest, id: idToWire(id), owner: owner && idToWire(owner), version: String(version) });
}

/** The test for a request's label selector and filter. Undefined if it has neither. */
export function compileMatcher(
  type: ResourceType,
  labelSelector = '',
  filter = '',
): ((resource: Resource) => boolean) | undefined {
  if (!labelSelector && !filter) return undefined;
  const [selector, passes] = [parseSelector(labelSelector), filter ? compileResourceFilter(type, filter) : undefined];
  return (resource) => matchesSelector(selector, resource.labels) && (passes?.(resource) ?? true);
}

function selectableOf(message: DescMessage): Selectable {
  return { kind: 'struct', fields: () => fieldsOf(message) };
}

function fieldsOf(message: DescMessage): ReadonlyMap<string, SelectableField> {
  const fields = new Map<string, SelectableField>();
  for (const field of message.fields) {
    // protobuf-es holds a Struct as plain JSON, which has no schema to check a selector against.
    if (field.message?.typeName === 'google.protobuf.Struct') continue;
    const selectable = {
      type: typeOf(field),
      get: (parent: unknown) => shown(field, readField(field, parent as Message)),
    };
    for (const name of namesOf(field)) fields.set(name, selectable);
  }
  return fields;
}

function typeOf(field: DescField): Selectable {
  const unwrapped = field.fieldKind === 'message' && !field.oneof && isWrapperDesc(field.message);
  const scalar = unwrapped ? field.message.fields[0]?.scalar : field.scalar;
  const item: Selectable = field.message && !unwrapped ? selectableOf(field.message) : { kind: kindOf(scalar) };
  return field.fieldKind === 'list' || field.fieldKind === 'map' ? { kind: field.fieldKind, of: item } : item;
}

function kindOf(scalar: ScalarType | undefined): 'string' | 'number' | 'boolean' {
  if (scalar === undefined || scalar === ScalarType.STRING || scalar === ScalarType.BYTES) return 'string';
  return scalar === ScalarType.BOOL ? 'boolean' : 'number';
}

function readField(field: DescField, parent: Message): unknown {
  if (!field.oneof) return Reflect.get(parent, field.localName);
  const choice: { case?: string; value?: JsonValue } = Reflect.get(parent, field.oneof.localName);
  return choice.case === field.localName ? choice.value : undefined;
}

// Enums and bytes are compared as JSON shows them: by name, and in base64.
function shown(field: DescField, value: unknown): unknown {
  if (!field.enum && field.scalar !== ScalarType.BYTES) return value;
  if (value instanceof Uint8Array) return encodeBase64(value);
  if (typeof value === 'number') return field.enum?.value[value]?.name;
  if (Array.isArray(value)) return value.map((item) => shown(field, item));
  return value && Object.fromEntries(Object.entries(value).map(([key, item]) => [key, shown(field, item)]));
}
