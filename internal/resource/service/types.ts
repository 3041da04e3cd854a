import { create, type DescFile, toBinary } from '@bufbuild/protobuf';
import { type FileDescriptorProto, FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import type { Registry } from '../registry.js';
import { typeToWire } from './wire.js';

export function listTypes(registry: Registry): wire.ListTypesResponse {
  const types = registry.types().sort((a, b) => (a.id < b.id ? -1 : 1));
  const descriptors = create(FileDescriptorSetSchema, { file: withImports(types.map(({ schema }) => schema.file)) });
  return create(wire.ListTypesResponseSchema, {
    types: types.map(({ id, scope, schema, indexes }) => ({
      type: typeToWire(id),
      scope,
      message: schema.typeName,
      indexes: Object.keys(indexes ?? {}),
    })),
    descriptorSet: toBinary(FileDescriptorSetSchema, descriptors),
  });
}

/** The files and all that they import, each after its imports. */
export function withImports(files: readonly DescFile[]): FileDescriptorProto[] {
  const found = new Map<string, FileDescriptorProto>();
  const add = ({ proto, dependencies }: DescFile): void => {
    if (found.has(proto.name)) return;
    for (const dependency of dependencies) add(dependency);
    found.set(proto.name, proto);
  };
  for (const file of files) add(file);
  return [...found.values()];
}
