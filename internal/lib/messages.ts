import { create, type DescMessage, type MessageInitShape, toBinary } from '@bufbuild/protobuf';

export function encodeMessage<S extends DescMessage>(schema: S, init: MessageInitShape<S>): Buffer {
  const { buffer, byteOffset, byteLength } = toBinary(schema, create(schema, init));
  return Buffer.from(buffer, byteOffset, byteLength);
}
