// The custom resource of a type that was registered at run time. A spec is the resource's data, in protobuf JSON.
import { createFileRegistry, type DescMessage, type JsonValue } from '@bufbuild/protobuf';
import { EmptySchema, FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import type { TypeDefinition } from '../../../gen/praetor/core/v1/type_definition_pb.js';
import { defineType, protoComments, type ResourceType } from '../../../sdk/authoring.js';
import { invalid, orInvalid } from '../../lib/errors.js';
import { fromBinary, fromJson } from '../../lib/protobuf/decode.js';
import { GROUP } from '../context.js';
import type { InstalledType } from './definitions.js';
import type { CustomKind } from './kind.js';
import { structuralSchemaOf } from './schema.js';

/**
 * All types share one API group, since RBAC could not grant groups that are not known yet. Each version is a kind of its
 * own, since only a webhook could convert between the versions of one kind.
 */
export function registeredKindOf(definition: TypeDefinition): CustomKind {
  const { group, version, kind, firstVersion, message, descriptorSet } = definition;
  const registry = createFileRegistry(fromBinary(FileDescriptorSetSchema, descriptorSet));
  const schema = registry.getMessage(message);
  if (!schema) throw invalid(`the descriptor set has no message ${message}`);
  const scope = definition.scope as ResourceType['scope'];
  const type = defineType({ group, version, kind, scope, schema, firstVersion: firstVersion || version });
  const comments = protoComments(descriptorSet);
  return {
    ...namesOf(type),
    specSchema: structuralSchemaOf(schema, comments),
    dataSchema: type.status && structuralSchemaOf(type.status, comments),
    columns: (type.columns ?? []).flatMap(({ name, path }) => {
      const jsonPath = jsonPathOf(type, path);
      return jsonPath ? [{ name, jsonPath }] : [];
    }),
    dataOf({ json: { spec } }) {
      // Protobuf JSON takes a 64-bit integer exactly only as a string.
      const text = JSON.stringify(spec ?? {}, (_, value) => (typeof value === 'bigint' ? String(value) : value));
      return orInvalid('spec', () => fromJson(schema, JSON.parse(text) as JsonValue, { registry }));
    },
  };
}

/** For a CRD whose type has been removed. Its objects can only be deleted. */
export function removedKindOf({ id, isNamespaced }: InstalledType): CustomKind {
  const [group = '', version = '', kind = ''] = id.split('.');
  return {
    ...namesOf(
      defineType({ group, version, kind, scope: isNamespaced ? 'namespace' : 'cluster', schema: EmptySchema }),
    ),
    specSchema: {},
    columns: [],
    dataOf() {
      throw invalid(`the type ${id} is not registered`);
    },
  };
}

function namesOf(type: ResourceType): Omit<CustomKind, 'specSchema' | 'columns' | 'dataOf'> {
  const { group, version, kind, scope, shortNames = [] } = type;
  const suffix = version === 'v1' ? '' : version;
  return {
    type,
    group: GROUP,
    version,
    kind: [...group.split('_'), kind, suffix].map((word) => word.charAt(0).toUpperCase() + word.slice(1)).join(''),
    shortNames: shortNames.map((name) => name + suffix),
    isNamespaced: scope === 'namespace',
    finalizer: `${GROUP}/resource`,
    targetOf: ({ metadata: { name } }) => ({ name }),
  };
}

/** A resource's metadata is not in the object, so a column of that has no path. */
function jsonPathOf({ schema, status }: ResourceType, path: string): string | undefined {
  const [part, ...names] = path.split('.');
  if (part === 'data') return `.spec${fieldPathOf(schema, names)}`;
  if (part === 'status') return `.status.data${fieldPathOf(status, names)}`;
  if (part === 'labels') return `.metadata.labels.${names.join('\\.')}`;
  return part === 'condition' ? `.status.conditions[?(@.type==${JSON.stringify(names.join('.'))})].status` : undefined;
}

function fieldPathOf(schema: DescMessage | undefined, [name, ...rest]: readonly string[]): string {
  if (name === undefined) return '';
  const field = schema?.fields.find((each) => each.name === name || each.jsonName === name);
  const own = `.${field?.jsonName ?? name}`;
  if (rest.length === 0) return own;
  if (field?.fieldKind === 'map') return `${own}.${rest[0]}${fieldPathOf(field.message, rest.slice(1))}`;
  return `${own}${field?.fieldKind === 'list' ? '[*]' : ''}${fieldPathOf(field?.message, rest)}`;
}
