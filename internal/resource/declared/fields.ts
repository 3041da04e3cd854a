// Finds the fields that have Praetor's options, however deeply they are nested, and their values in a message.
import { type DescField, type DescMessage, getOption, hasOption } from '@bufbuild/protobuf';
import { isReflectList, isReflectMap, type ReflectMessage } from '@bufbuild/protobuf/reflect';
import { type FieldOptions, field as fieldOption } from '../../../gen/praetor/options/v1/options_pb.js';

export const OPTIONS_PROTO = 'praetor/options/v1/options.proto';

export function optionsOf(field: DescField): FieldOptions | undefined {
  return hasOption(field, fieldOption) ? getOption(field, fieldOption) : undefined;
}

/** The fields of a message, and of all the messages inside it, that have options. */
export function fieldsWithOptions(schema: DescMessage): Map<DescField, FieldOptions> {
  const found = new Map<DescField, FieldOptions>();
  for (const message of messagesIn(schema))
    for (const field of message.fields) {
      const options = optionsOf(field);
      if (options) found.set(field, options);
    }
  return found;
}

/** The message and all that it can hold, but for the well-known types. */
export function messagesIn(schema: DescMessage, seen = new Set<DescMessage>()): Set<DescMessage> {
  seen.add(schema);
  for (const { message } of schema.fields)
    if (message && !isWellKnown(message) && !seen.has(message)) messagesIn(message, seen);
  return seen;
}

export function isWellKnown({ typeName }: DescMessage): boolean {
  return typeName.startsWith('google.protobuf.');
}

/** One field of one message in the data. */
export interface Place {
  readonly parent: ReflectMessage;
  readonly field: DescField;
  /** Such as "data.steps[0].weight". */
  readonly path: string;
}

/** Every field of a message and of the messages in it. What is put in a field is visited after it. */
export function* placesIn(parent: ReflectMessage, start = 'data'): Generator<Place> {
  for (const field of parent.fields) {
    const place = { parent, field, path: `${start}.${field.name}` };
    yield place;
    if (field.message && !isWellKnown(field.message))
      for (const [path, inner] of valuesAt(place)) yield* placesIn(inner as ReflectMessage, path);
  }
}

/** A field's value, the items of its list or the values of its map, each with its path. Nothing if it is not set. */
export function valuesAt({ parent, field, path }: Place): [path: string, value: unknown][] {
  if (!parent.isSet(field)) return [];
  const value = parent.get(field);
  if (isReflectList(value)) return [...value].map((item, position) => [`${path}[${position}]`, item]);
  if (isReflectMap(value)) return [...value].map(([key, item]) => [`${path}[${JSON.stringify(String(key))}]`, item]);
  return [[path, value]];
}
