// Converts between two versions of a kind by the field mappings in a .proto file.
import { createRequire } from 'node:module';
import type * as Cel from '@bufbuild/cel';
import {
  createRegistry,
  type DescField,
  type DescMessage,
  type JsonObject,
  type JsonValue,
  type Message,
  toJson,
} from '@bufbuild/protobuf';
import { isReflectMessage, reflect } from '@bufbuild/protobuf/reflect';
import type { Mapping } from '../../../gen/praetor/options/v1/options_pb.js';
import { invalid, messageOf, orInvalid, quote } from '../../lib/errors.js';
import { registryOf } from '../../lib/protobuf/annotations.js';
import { fromJson } from '../../lib/protobuf/decode.js';
import { encodeBase64 } from '../../lib/text/base64.js';
import { withinTime } from '../../lib/time/time-limit.js';
import { isWellKnown } from './fields.js';

const TIMEOUT_MS = 500;
const load = createRequire(import.meta.url);

/** It throws if a mapping names no field, does not compile, or is missing where two fields of one name differ. */
export function mappedConversion(
  from: DescMessage,
  to: DescMessage,
  mappings: readonly Mapping[],
): (data: Message) => Message {
  const mapped = new Set(mappings.map(({ field }) => field));
  checkCopies(from, to, mapped, '', new Set());
  // The library takes long to load, and most servers never need it.
  const cel: typeof Cel = load('@bufbuild/cel');
  const registry = createRegistry(registryOf(from), registryOf(to));
  const environment = cel.celEnv({ registry, funcs: load('@bufbuild/cel/ext').strings });
  const programs = mappings.map(({ field, cel: text }) => ({
    field,
    path: jsonPathOf(to, field),
    run: orInvalid(`the mapping of ${to.typeName}.${field}`, () => cel.plan(environment, cel.parse(text))),
  }));
  const jsonOf = (value: Cel.CelValue): JsonValue => {
    if (typeof value === 'bigint') return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
    if (cel.isCelUint(value)) return jsonOf(value.value);
    if (value instanceof Uint8Array) return encodeBase64(value);
    if (cel.isCelList(value)) return [...value].map(jsonOf);
    if (cel.isCelMap(value))
      return Object.fromEntries([...value].map(([key, item]) => [String(jsonOf(key)), jsonOf(item)]));
    return isReflectMessage(value) ? toJson(value.desc, value.message, { registry }) : (value as JsonValue);
  };
  const convert = (data: Message): Message => {
    const json = copied(from, to, toJson(from, data, { registry }) as JsonObject, mapped, '');
    for (const { field, path, run } of programs) {
      const result = run({ self: reflect(from, data) });
      if (cel.isCelError(result)) throw new Error(`the mapping of ${field} failed: ${messageOf(result)}`);
      if (result !== null) setAt(json, path, jsonOf(result));
    }
    return fromJson(to, json, { registry });
  };
  return programs.length > 0 ? (data) => withinTime(TIMEOUT_MS, () => convert(data)) : convert;
}

function jsonPathOf(schema: DescMessage, path: string): string[] {
  let message: DescMessage | undefined = schema;
  return path.split('.').map((name) => {
    const field: DescField | undefined = message?.fields.find((each) => each.name === name);
    if (!field) throw invalid(`a mapping sets ${quote(path)}, which is no field of ${schema.typeName}`);
    message = field.fieldKind === 'message' ? field.message : undefined;
    return field.jsonName;
  });
}

function setAt(json: JsonObject, [name = '', ...rest]: readonly string[], value: JsonValue): void {
  if (rest.length === 0) json[name] = value;
  else {
    json[name] ??= {};
    setAt(json[name] as JsonObject, rest, value);
  }
}

/** Each field of `to` that is copied, with the field that it is copied from. */
function pairsOf(
  from: DescMessage,
  to: DescMessage,
  mapped: ReadonlySet<string>,
  prefix: string,
): [DescField, DescField][] {
  return to.fields.flatMap((target): [DescField, DescField][] => {
    const source = from.fields.find(({ name }) => name === target.name);
    return source && !mapped.has(prefix + target.name) ? [[source, target]] : [];
  });
}

function checkCopies(
  from: DescMessage,
  to: DescMessage,
  mapped: ReadonlySet<string>,
  prefix: string,
  seen: Set<string>,
): void {
  if (seen.size === seen.add(`${from.typeName} ${to.typeName}`).size) return;
  const shapeOf = ({ fieldKind, scalar, message, ...field }: DescField): string =>
    [
      fieldKind,
      scalar,
      'mapKey' in field && field.mapKey,
      message && (isWellKnown(message) ? message.typeName : 'message'),
    ].join();
  for (const [source, target] of pairsOf(from, to, mapped, prefix)) {
    if (shapeOf(source) !== shapeOf(target))
      throw invalid(
        `the field ${prefix}${target.name} has another type in ${from.typeName} than in ${to.typeName}, so it needs a mapping`,
      );
    if (source.message && target.message && !isWellKnown(target.message))
      checkCopies(source.message, target.message, mapped, `${prefix}${target.name}.`, seen);
  }
}

/** An enum's value is copied by its name. One that the other version lacks becomes zero. */
function copied(
  from: DescMessage,
  to: DescMessage,
  json: JsonObject,
  mapped: ReadonlySet<string>,
  prefix: string,
): JsonObject {
  const entries = pairsOf(from, to, mapped, prefix).flatMap(([source, target]) => {
    const value = json[source.jsonName];
    const item = (each: JsonValue): JsonValue => {
      if (target.enum) return target.enum.values.some(({ name }) => name === each) ? each : 0;
      return source.message && target.message && !isWellKnown(target.message)
        ? copied(source.message, target.message, each as JsonObject, mapped, `${prefix}${target.name}.`)
        : each;
    };
    if (value === undefined) return [];
    if (target.fieldKind === 'list') return [[target.jsonName, (value as JsonValue[]).map(item)]];
    if (target.fieldKind !== 'map') return [[target.jsonName, item(value)]];
    return [
      [
        target.jsonName,
        Object.fromEntries(Object.entries(value as JsonObject).map(([key, each]) => [key, item(each)])),
      ],
    ];
  });
  return Object.fromEntries(entries);
}
