import { clone, create } from '@bufbuild/protobuf';
import {
  type DescriptorProto,
  type FileDescriptorProto,
  FileDescriptorProtoSchema,
  FileDescriptorSetSchema,
  SourceCodeInfoSchema,
} from '@bufbuild/protobuf/wkt';
import { fromBinary } from './decode.js';

/** The numbers of these fields in descriptor.proto, by which a comment names its place. */
const [FILE_MESSAGES, MESSAGE_FIELDS, NESTED_MESSAGES] = [4, 2, 3];

/**
 * The comments of all messages and fields, by their full names. It takes an encoded descriptor set that has source
 * information, such as `buf build --as-file-descriptor-set` writes.
 */
export function protoComments(descriptorSet: Uint8Array): Record<string, string> {
  return Object.fromEntries(fromBinary(FileDescriptorSetSchema, descriptorSet).file.flatMap(commentsOfFile));
}

/** The file with only that part of its source information which `protoComments` reads. */
export function withOnlyComments(file: FileDescriptorProto): FileDescriptorProto {
  const { sourceCodeInfo: info } = file;
  if (!info) return file;
  const location = /^(google\/protobuf|buf\/validate|praetor\/options)\//.test(file.name)
    ? []
    : info.location
        .filter(
          ({ path, leadingComments, trailingComments }) =>
            path[0] === FILE_MESSAGES && (leadingComments || trailingComments),
        )
        // A span must have three numbers. Leaving out the real ones keeps a moved line from counting as a change.
        .map(({ path, leadingComments, trailingComments }) => ({
          path,
          span: [0, 0, 0],
          leadingComments,
          trailingComments,
        }));
  const copy = clone(FileDescriptorProtoSchema, file);
  copy.sourceCodeInfo = location.length > 0 ? create(SourceCodeInfoSchema, { location }) : undefined;
  return copy;
}

function commentsOfFile(file: FileDescriptorProto): [string, string][] {
  const byPath = new Map(
    (file.sourceCodeInfo?.location ?? []).map(({ path, leadingComments, trailingComments }) => [
      path.join(),
      (leadingComments || trailingComments).trim().replace(/\s*\n\s*/g, ' '),
    ]),
  );
  const at = (name: string, path: readonly number[]): [string, string][] => {
    const comment = byPath.get(path.join());
    return comment ? [[name, comment]] : [];
  };
  const inside = (scope: string, messages: readonly DescriptorProto[], start: readonly number[]): [string, string][] =>
    messages.flatMap((message, position) => {
      const [name, path] = [`${scope}${message.name}`, [...start, position]];
      return [
        ...at(name, path),
        ...message.field.flatMap((field, n) => at(`${name}.${field.name}`, [...path, MESSAGE_FIELDS, n])),
        ...inside(`${name}.`, message.nestedType, [...path, NESTED_MESSAGES]),
      ];
    });
  return inside(file.package && `${file.package}.`, file.messageType, [FILE_MESSAGES]);
}
