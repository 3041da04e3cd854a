import { createFileRegistry, type DescMessage, getOption, type Message, toBinary } from '@bufbuild/protobuf';
import { EmptySchema, FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import type { TypeDefinition as Definition } from '../../../gen/praetor/core/v1/type_definition_pb.js';
import { type ResourceOptions, resource as resourceOption } from '../../../gen/praetor/options/v1/options_pb.js';
import { conversionFrom, defineType, protoComments, type ResourceType } from '../../../sdk/authoring.js';
import { invalid, messageOf, orInvalid, quote } from '../../lib/errors.js';
import { annotatedRules } from '../../lib/protobuf/annotations.js';
import { fromBinary } from '../../lib/protobuf/decode.js';

export interface Compiled {
  /** "group.version.Kind" */
  readonly id: string;
  readonly schema: DescMessage;
  readonly options: ResourceOptions;
  /** Throws if the data breaks one of protovalidate's rules. */
  check(data: Message): void;
}

const compiled = new WeakMap<Definition, Compiled>();

export function compile(definition: Definition): Compiled {
  const known = compiled.get(definition);
  if (known) return known;
  const { group, version, kind, message, descriptorSet } = definition;
  const files = orInvalid('invalid descriptor set', () =>
    createFileRegistry(fromBinary(FileDescriptorSetSchema, descriptorSet)),
  );
  const schema = files.getMessage(message);
  if (!schema) throw invalid(`the descriptor set has no message ${quote(message)}`);
  let rules: ReturnType<typeof annotatedRules> | null = null;
  const check = (data: Message): void => {
    if (rules === null) rules = annotatedRules(schema);
    rules?.(data);
  };
  const made = { id: `${group}.${version}.${kind}`, schema, options: getOption(schema, resourceOption), check };
  compiled.set(definition, made);
  return made;
}

/** The type as a module would define it. `base` is the version that it is converted from, if that is registered. */
export function defineFrom(definition: Definition, base: ResourceType | undefined): ResourceType {
  const { group, version, kind, scope, firstVersion, descriptorSet } = definition;
  return defineType({
    group,
    version,
    kind,
    scope: scope as ResourceType['scope'],
    schema: compile(definition).schema,
    conversion: base && conversionFrom(base),
    firstVersion: firstVersion || undefined,
    comments: protoComments(descriptorSet),
  });
}

/**
 * A registered type's data is stored as the unknown fields of an empty message, as that of a type with no module is.
 * So loading the state needs no schema, and a new schema changes no stored byte.
 */
export function unpacked(schema: DescMessage, stored: Message): Message {
  return fromBinary(schema, toBinary(EmptySchema, stored as never));
}

export function packed(schema: DescMessage, data: Message): Message {
  return fromBinary(EmptySchema, toBinary(schema, data));
}

/** Why data that the old definition takes would break a rule of the next, if it would. */
export function newViolation(old: Compiled, next: Compiled, encoded: Uint8Array): string | undefined {
  const faultUnder = ({ schema, check }: Compiled): string | undefined => {
    try {
      return void check(fromBinary(schema, encoded));
    } catch (error) {
      return messageOf(error);
    }
  };
  const fault = faultUnder(next);
  return fault && !faultUnder(old) ? fault : undefined;
}
