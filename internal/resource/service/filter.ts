import {
  type DescField,
  type DescMessage,
  type JsonValue,
  type Message,
  ScalarType,
  toBinary,
} from '@bufbuild/protobuf';
import { isWrapperDesc } from '@bufbuild/protobuf/wkt';
import { ResourceSchema } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { compileFilter, type Selectable, type SelectableField } from '../../lib/filter/compile.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { encodeBase64 } from '../../lib/text/base64.js';
import type { Resource } from '../../storage/resource.js';
import type { ResourceType } from '../contracts.js';
import { idToWire, schemaOf } from './wire.js';

/** Compiles a filter whose selectors are a resource's field names, in either their JSON or their protobuf spelling. */
export function compileResourceFilter(type: ResourceType, text: string): (resource: Resource) => boolean {
  const fields = new Map(fieldsOf(ResourceSchema));
  fields.set('data', {
    type: selectableOf(schemaOf(type)),
    get: (resource) => Reflect.get(resource as object, 'data'),
  });
  const test = compileFilter(text, { kind: 'struct', fields: () => fields });
  const { schema, runtimeSchema } = type;
  return ({ id, owner, version, data, ...rest }) =>
    test({
      ...rest,
      data: runtimeSchema ? fromBinary(runtimeSchema, toBinary(schema, data)) : data,
      id: idToWire(id),
      owner: owner && idToWire(owner),
      version: String(version),
    });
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
    fields.set(field.name, selectable).set(field.jsonName, selectable);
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
