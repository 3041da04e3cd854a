// Gives a type the behaviour that the options in its .proto file declare.
import { create, type DescField, type DescMessage, getOption, type Message, toJson } from '@bufbuild/protobuf';
import {
  ConversionSchema,
  type FieldOptions,
  type ResourceOptions,
  resource as resourceOption,
} from '../../../gen/praetor/options/v1/options_pb.js';
import { invalid, quote } from '../../lib/errors.js';
import { registryOf, rulesOf, withImports } from '../../lib/protobuf/annotations.js';
import type { Conversion, Declared, TypeDefinition } from '../contracts.js';
import { fieldsWithOptions, messagesIn, OPTIONS_PROTO } from './fields.js';
import { defaulter, indexesOf, nameOf, validator } from './hooks.js';
import { mappedConversion } from './mappings.js';

/** A server that has the type only from its .proto file knows nothing of these. */
const SERVER_SIDE = [
  'mutate',
  'validate',
  'validateName',
  'validateDelete',
  'authorize',
  'redact',
  'listPermission',
  'indexes',
  'finalizer',
  'allowsFinalizers',
] as const;

/** It throws if the options are wrong, or contradict the definition. */
export function withDeclared(given: TypeDefinition): TypeDefinition & { readonly declared: Declared } {
  const { schema } = given;
  const hasOptions = withImports([schema.file]).some(({ proto }) => proto.name === OPTIONS_PROTO);
  const [own, fields] = [getOption(schema, resourceOption), hasOptions ? fieldsWithOptions(schema) : new Map()];
  if (own.scope && own.scope !== given.scope)
    throw invalid(`${schema.typeName} declares the scope ${quote(own.scope)}, and is defined with ${given.scope}`);
  if (/\s/.test(own.finalizer)) throw invalid(`the finalizer of ${schema.typeName} cannot have a space in its name`);
  const status = statusOf(given, own);
  const inCodeOnly = [
    ...SERVER_SIDE.filter((name) => given[name] !== undefined),
    ...(given.status && !own.status ? ['status'] : []),
    ...(given.conversion?.up ? ['conversion'] : []),
  ];
  const declared = {
    get lines() {
      return linesOf(schema, status, own, fields);
    },
    finalizer: own.finalizer || undefined,
    inCodeOnly,
  };
  if (!hasOptions && !given.conversion) return { ...given, declared };
  const [withDefaults, check] = [defaulter(schema, fields), validator(schema, fields)];
  const filled = (data: Message): Message => withDefaults?.(data) ?? data;
  const conversion = conversionOf(given, own);
  return {
    ...given,
    declared,
    status,
    conversion: conversion && { ...conversion, up: (data) => filled(create(schema, conversion.up?.(data))) },
    shortNames: given.shortNames ?? own.shortNames,
    columns: given.columns ?? own.columns.map(({ name, path }) => ({ name, path })),
    indexes: { ...indexesOf(schema, fields), ...given.indexes },
    // Whether a reference holds shows what exists.
    authorizeFirst: given.authorizeFirst || check !== undefined,
    mutate: withDefaults
      ? (data, context) => {
          const whole = filled(data);
          return given.mutate?.(whole, context) ?? whole;
        }
      : given.mutate,
    validate: check
      ? (data, context) => {
          // A default that was declared after the resource was written is no change to it.
          const { previous } = context;
          check(filled(data), { ...context, previous: previous && { ...previous, data: filled(previous.data) } });
          return given.validate?.(data, context);
        }
      : given.validate,
  };
}

function statusOf({ schema, status }: TypeDefinition, { status: name }: ResourceOptions): DescMessage | undefined {
  if (!name) return status;
  const registry = registryOf(schema);
  const found = registry.getMessage(`${schema.file.proto.package}.${name}`) ?? registry.getMessage(name);
  if (!found) throw invalid(`${schema.typeName} declares the status ${quote(name)}, and its file has no such message`);
  if (status && status.typeName !== found.typeName)
    throw invalid(`${schema.typeName} declares the status ${found.typeName}, and is defined with ${status.typeName}`);
  return found;
}

function conversionOf(
  { schema, conversion, firstVersion }: TypeDefinition,
  { versionOf }: ResourceOptions,
): Conversion | undefined {
  if (!conversion) {
    if (!versionOf || firstVersion) return undefined;
    throw invalid(
      `${schema.typeName} is declared a version of ${versionOf.version}: give its type conversionFrom(…) or, once that version is gone, firstVersion`,
    );
  }
  const { from, up, down } = conversion;
  if (up && down) return conversion;
  if (versionOf?.version !== from.version)
    throw invalid(`${schema.typeName} needs functions that convert it, or the option version_of for ${from.version}`);
  return {
    from,
    up: mappedConversion(from.schema, schema, versionOf.up),
    down: mappedConversion(schema, from.schema, versionOf.down),
  };
}

function linesOf(
  schema: DescMessage,
  status: DescMessage | undefined,
  own: ResourceOptions,
  fields: ReadonlyMap<DescField, FieldOptions>,
): string[] {
  const messages = [...messagesIn(schema), ...(status ? messagesIn(status) : [])];
  const lines = [
    own.finalizer && `the finalizer ${own.finalizer}`,
    own.status && `the status ${status?.typeName}`,
    own.versionOf && `the conversion ${JSON.stringify(toJson(ConversionSchema, own.versionOf))}`,
    ...[...fields].flatMap(([field, options]) => [
      options.default && `the default ${options.default} of ${nameOf(field)}`,
      options.immutable && `that ${nameOf(field)} is immutable`,
      options.index && `the index ${options.index} on ${nameOf(field)}`,
      options.references && `that ${nameOf(field)} references ${options.references}`,
    ]),
    ...messages.flatMap((message) => [
      rulesOf(message) && `rules for ${message.name}`,
      ...message.fields.map((field) => rulesOf(field) && `rules for ${nameOf(field)}`),
    ]),
  ];
  return [...new Set(lines.filter((line): line is string => Boolean(line)))];
}
