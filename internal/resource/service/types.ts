import type { DescMessage } from '@bufbuild/protobuf';
import { create, toBinary } from '@bufbuild/protobuf';
import { FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import { BUILT_IN_COMMENTS } from '../../../gen/comments.js';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { withImports } from '../../lib/protobuf/annotations.js';
import { withOnlyComments } from '../../lib/protobuf/comments.js';
import type { ResourceType } from '../contracts.js';
import { messagesIn } from '../declared/fields.js';
import type { Registry } from '../registry.js';
import { schemaOf, storageIdOf } from '../schemas.js';
import { typeToWire } from './wire.js';

export function listTypes(registry: Registry, { withComments }: wire.ListTypesRequest): wire.ListTypesResponse {
  const types = registry.types().sort((a, b) => (a.id < b.id ? -1 : 1));
  return create(wire.ListTypesResponseSchema, {
    types: types.map((type) => ({
      type: typeToWire(type.id),
      scope: type.scope,
      message: schemaOf(type).typeName,
      indexes: Object.keys(type.indexes ?? {}),
      descriptorSet: type.runtimeSchema && descriptorSetOf(schemasOf(type)),
      statusMessage: type.status?.typeName,
      shortNames: [...(type.shortNames ?? [])],
      columns: [...(type.columns ?? [])],
      storedUnder: storageIdOf(type),
      comments: withComments ? commentsOf(type) : undefined,
      declarations: type.runtimeSchema && [...(type.declared?.lines ?? [])],
    })),
    descriptorSet: descriptorSetOf(types.filter(({ runtimeSchema }) => !runtimeSchema).flatMap(schemasOf)),
  });
}

/** Those of its data and its status. */
export function schemasOf(type: ResourceType): DescMessage[] {
  return [schemaOf(type), ...(type.status ? [type.status] : [])];
}

/** The comments of all messages and fields in a type's data and status, by their full names. */
export function commentsOf(type: ResourceType): Record<string, string> {
  const known = { ...BUILT_IN_COMMENTS, ...type.comments };
  const names = schemasOf(type)
    .flatMap((schema) => [...messagesIn(schema)])
    .flatMap(({ typeName, fields }) => [typeName, ...fields.map(({ name }) => `${typeName}.${name}`)]);
  return Object.fromEntries(names.flatMap((name) => (known[name] ? [[name, known[name]]] : [])));
}

export function descriptorSetOf(schemas: readonly DescMessage[]): Uint8Array {
  const file = withImports(schemas.map((schema) => schema.file)).map(({ proto }) => withOnlyComments(proto));
  return toBinary(FileDescriptorSetSchema, create(FileDescriptorSetSchema, { file }));
}
