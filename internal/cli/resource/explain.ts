import { type DescField, type DescMessage, ScalarType } from '@bufbuild/protobuf';
import { invalid, quote } from '../../lib/errors.js';
import { isJsonObject, type Json } from '../../lib/json/exact.js';
import { rulesOf } from '../../lib/protobuf/annotations.js';
import { suggest } from '../../lib/text/suggest.js';
import { isWellKnown, optionsOf } from '../../resource/declared/fields.js';
import { fieldNamed } from '../../resource/service/message-json.js';
import { defineCliCommand, printTable } from '../command.js';
import { connectionFlags } from '../connection.js';
import { completeType } from './completions.js';
import { type RemoteType, RemoteTypes } from './remote-types.js';
import { namesOfType, TYPE_HELP } from './type-names.js';

type Comments = Readonly<Record<string, string>>;

export const explain = defineCliCommand({
  usage: 'TYPE[.FIELD…]',
  description: `Prints a type's fields, with their comments and rules. "rollout.steps" gives only that field.\n${TYPE_HELP}`,
  flags: connectionFlags,
  arity: [1, 1],
  flagsAnywhere: true,
  complete: completeType,
  async run({ flags, args: [argument = ''] }) {
    const remote = await RemoteTypes.connect(flags, { withComments: true });
    const [words, known] = [argument.split('.'), remote.types.flatMap(namesOfType)];
    const length = [3, 2, 1].find((count) => known.includes(words.slice(0, count).join('.').toLowerCase()));
    const type = remote.find(words.slice(0, length).join('.'));
    const path = words.slice(length ?? words.length);
    const { comments } = type.info;
    const part = path.length === 1 && !fieldNamed(type.schema, path[0] ?? '') ? partOf(type, path) : undefined;
    const whole = part ? messageLines(part, comments, []) : typeLines(type);
    const lines = path.length > 0 && !part ? fieldLines(fieldAt(type, path), comments, []) : whole;
    printTable(lines.map((line) => [line]));
  },
});

function typeLines({ id, info: { scope, shortNames, indexes, comments }, schema, status }: RemoteType): string[] {
  const section = (title: string, message: DescMessage): string[] => [
    '',
    `${title}: ${message.typeName}`,
    ...indented([
      ...(comments[message.typeName] ? [comments[message.typeName] ?? ''] : []),
      ...messageLines(message, comments, []),
    ]),
  ];
  return [
    `Type: ${id}`,
    `Scope: ${scope}`,
    ...(shortNames.length > 0 ? [`Short names: ${shortNames.join(', ')}`] : []),
    ...(indexes.length > 0 ? [`Indexes: ${indexes.join(', ')}`] : []),
    ...section('Data', schema),
    ...(status ? section('Status', status) : []),
  ];
}

function partOf({ schema, status }: RemoteType, [first]: readonly string[]): DescMessage | undefined {
  if (first === 'data') return schema;
  return first === 'status' ? status : undefined;
}

/** A path may start with "data" or "status". Otherwise it is in the data. */
function fieldAt(type: RemoteType, path: readonly string[]): DescField {
  const start = path.length > 1 ? partOf(type, path) : undefined;
  let [message, field]: [DescMessage | undefined, DescField | undefined] = [start ?? type.schema, undefined];
  for (const name of path.slice(start ? 1 : 0)) {
    field = message && fieldNamed(message, name);
    if (!field)
      throw invalid(`there is no field ${quote(name)}${suggest(name, message?.fields.map((each) => each.name) ?? [])}`);
    message = field.message;
  }
  return field as DescField;
}

/** `outer` has the messages that this one is inside of, since a message may hold itself. */
function messageLines(message: DescMessage, comments: Comments, outer: readonly DescMessage[]): string[] {
  if (outer.includes(message) || isWellKnown(message)) return [];
  return [
    ...ruleLines(rulesOf(message)),
    ...message.fields.flatMap((field) => fieldLines(field, comments, [...outer, message])),
  ];
}

function fieldLines(field: DescField, comments: Comments, outer: readonly DescMessage[]): string[] {
  const options = optionsOf(field);
  const notes = [
    comments[`${field.parent.typeName}.${field.name}`],
    field.enum && `Values: ${field.enum.values.map(({ name }) => name).join(', ')}`,
    field.oneof && `Only one of: ${field.oneof.fields.map(({ jsonName }) => jsonName).join(', ')}`,
    options?.default && `Default: ${options.default}`,
    options?.immutable && 'It cannot be changed.',
    options?.references && `It names an existing ${options.references}.`,
    ...ruleLines(rulesOf(field)),
  ].filter((note): note is string => Boolean(note));
  const inner = field.message ? messageLines(field.message, comments, outer) : [];
  return [`${field.jsonName} <${typeNameOf(field)}>`, ...indented([...notes, ...inner])];
}

function ruleLines(rules: Json | undefined, path: readonly string[] = []): string[] {
  if (isJsonObject(rules)) return Object.entries(rules).flatMap(([name, each]) => ruleLines(each, [...path, name]));
  return rules === undefined ? [] : [`Rule: ${path.join('.')} = ${JSON.stringify(rules)}`];
}

function typeNameOf(field: DescField): string {
  const item = field.message?.name ?? field.enum?.name ?? ScalarType[field.scalar ?? ScalarType.STRING].toLowerCase();
  if (field.fieldKind === 'list') return `[]${item}`;
  return field.fieldKind === 'map' ? `map[${ScalarType[field.mapKey].toLowerCase()}]${item}` : item;
}

function indented(lines: readonly string[]): string[] {
  return lines.map((line) => `  ${line}`);
}
