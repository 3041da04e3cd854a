import type { DescMessage } from '@bufbuild/protobuf';
import { create, toBinary } from '@bufbuild/protobuf';
import { FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { withImports } from '../../lib/protobuf/annotations.js';
import type { Registry } from '../registry.js';
import { schemaOf, typeToWire } from './wire.js';

export function listTypes(registry: Registry): wire.ListTypesResponse {
  const types = registry.types().sort((a, b) => (a.id < b.id ? -1 : 1));
  return create(wire.ListTypesResponseSchema, {
    types: types.map((type) => ({
      type: typeToWire(type.id),
      scope: type.scope,
      message: schemaOf(type).typeName,
      indexes: Object.keys(type.indexes ?? {}),
      descriptorSet: type.runtimeSchema && descriptorSetOf([type.runtimeSchema]),
    })),
    descriptorSet: descriptorSetOf(types.filter(({ runtimeSchema }) => !runtimeSchema).map(({ schema }) => schema)),
  });
}

export function descriptorSetOf(schemas: readonly DescMessage[]): Uint8Array {
  const file = withImports(schemas.map((schema) => schema.file)).map(({ proto }) => proto);
  return toBinary(FileDescriptorSetSchema, create(FileDescriptorSetSchema, { file }));
}
