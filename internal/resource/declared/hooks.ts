// Turns the options of fields into a type's hooks and indexes.
import {
  clone,
  type DescField,
  type DescMessage,
  type JsonValue,
  type Message,
  ScalarType,
  toJson,
} from '@bufbuild/protobuf';
import { reflect } from '@bufbuild/protobuf/reflect';
import type { FieldOptions } from '../../../gen/praetor/options/v1/options_pb.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { invalid, messageOf, quote, type Violation } from '../../lib/errors.js';
import { RuleError, registryOf } from '../../lib/protobuf/annotations.js';
import { fromJson } from '../../lib/protobuf/decode.js';
import type { TypeDefinition, WriteContext } from '../contracts.js';
import { isWellKnown, messagesIn, type Place, placesIn, valuesAt } from './fields.js';

const MOST_VIOLATIONS = 10;

type Options = ReadonlyMap<DescField, FieldOptions>;

/** It throws if a default does not fit its field. */
export function defaulter(schema: DescMessage, options: Options): ((data: Message) => Message) | undefined {
  const defaults = new Map(
    [...options].flatMap(([field, { default: text }]) => (text ? [[field, parseDefault(field, text)] as const] : [])),
  );
  if (defaults.size === 0) return undefined;
  return (data) => {
    const filled = clone(schema, data);
    for (const { parent, field } of placesIn(reflect(schema, filled))) {
      const holder = defaults.get(field);
      if (!holder || parent.isSet(field) || (field.oneof && parent.oneofCase(field.oneof))) continue;
      parent.set(field, reflect(field.parent, clone(field.parent, holder)).get(field));
    }
    return filled;
  };
}

/** Returns a message in which only this field is set. */
function parseDefault(field: DescField, text: string): Message {
  const fault = (reason: string): Error => invalid(`the default of ${nameOf(field)} ${reason}`);
  if (field.message && !isWellKnown(field.message) && messagesIn(field.message).has(field.parent))
    throw fault('would never end, since the field can hold its own message');
  const holding = (json: JsonValue): Message => fromJson(field.parent, { [field.jsonName]: json });
  try {
    return holding(text);
  } catch {
    try {
      return holding(JSON.parse(text));
    } catch (error) {
      throw fault(`does not fit it: ${messageOf(error)}`);
    }
  }
}

export function indexesOf(schema: DescMessage, options: Options): NonNullable<TypeDefinition['indexes']> {
  const names = new Set(
    [...options].flatMap(([field, { index }]) => (index && demandScalar(field, 'index') ? index : [])),
  );
  const valuesOf = (index: string) => (data: Message) => {
    const places = [...placesIn(reflect(schema, data))].filter(({ field }) => options.get(field)?.index === index);
    return [...new Set(places.flatMap(indexValuesAt))];
  };
  return Object.fromEntries([...names].map((index) => [index, valuesOf(index)]));
}

/** A number, a bool or an enum that is zero is in the index too. An empty string is not. */
function indexValuesAt(place: Place): string[] {
  const { parent, field } = place;
  const isSingle = field.fieldKind === 'scalar' || field.fieldKind === 'enum';
  const values =
    isSingle && !field.oneof && !field.proto.proto3Optional
      ? [parent.get(field)]
      : valuesAt(place).map(([, value]) => value);
  return values.map((value) => field.enum?.value[Number(value)]?.name ?? String(value)).filter(Boolean);
}

/** Checks the immutable fields and the references. */
export function validator(schema: DescMessage, options: Options): TypeDefinition['validate'] {
  for (const [field, { references }] of options) {
    if (!references) continue;
    if (field.scalar !== ScalarType.STRING) throw invalid(`${nameOf(field)} is a reference, so it must hold strings`);
    if (references.split('.').length !== 3)
      throw invalid(`${nameOf(field)} must reference a type like "ops.v1.Database"`);
  }
  if (![...options.values()].some(({ immutable, references }) => immutable || references)) return undefined;
  return (data, context) => {
    const placesOf = (message: Message): Place[] =>
      [...placesIn(reflect(schema, message))].filter(({ field }) => options.has(field));
    const [now, before] = [placesOf(data), context.previous && placesOf(context.previous.data)];
    const violations = [
      ...(before ? changedImmutables(before, now, options) : []),
      ...brokenReferences(before ?? [], now, options, context),
    ].slice(0, MOST_VIOLATIONS);
    if (violations.length > 0)
      throw new RuleError(violations.map(({ field, description }) => `${field} ${description}`).join('; '), violations);
  };
}

/** A field of an item of a list or a map is fixed only for as long as there is an item at that place. */
function changedImmutables(before: readonly Place[], now: readonly Place[], options: Options): Violation[] {
  const valuesOf = (places: readonly Place[]): Map<string, unknown> =>
    new Map(
      places.flatMap((place) => (options.get(place.field)?.immutable ? [[place.path, jsonAt(place)] as const] : [])),
    );
  const [old, next] = [valuesOf(before), valuesOf(now)];
  return [...new Set([...old.keys(), ...next.keys()])]
    .filter(
      (path) => (!path.includes('[') || (old.has(path) && next.has(path))) && !sameData(old.get(path), next.get(path)),
    )
    .map((field) => ({ field, description: 'cannot be changed' }));
}

function jsonAt({ parent, field }: Place): unknown {
  const json = toJson(parent.desc, parent.message, { registry: registryOf(parent.desc) }) as Record<string, unknown>;
  return json[field.jsonName];
}

/** A name that was there before is not checked again, so a resource stays editable after what it names has gone. */
function brokenReferences(
  before: readonly Place[],
  now: readonly Place[],
  options: Options,
  { view, key }: WriteContext<Message>,
): Violation[] {
  const referencesIn = (places: readonly Place[]): { path: string; type: string; name: string }[] =>
    places.flatMap((place) => {
      const type = options.get(place.field)?.references;
      return type ? valuesAt(place).map(([path, name]) => ({ path, type, name: String(name) })) : [];
    });
  const known = new Set(referencesIn(before).map(({ type, name }) => `${type} ${name}`));
  const added = referencesIn(now).filter(({ type, name }) => !known.has(`${type} ${name}`));
  const types = new Map(added.length > 0 ? view.types().map((each) => [each.id, each]) : []);
  return added.flatMap(({ path, type: id, name }) => {
    const type = types.get(id);
    if (type && view.get(type, { name, namespace: key.namespace })) return [];
    return [
      {
        field: path,
        description: type
          ? `names the ${id} ${quote(name)}, which does not exist`
          : `references ${id}, which is not registered`,
      },
    ];
  });
}

function demandScalar(field: DescField, option: string): true {
  if (field.message || field.scalar === ScalarType.BYTES)
    throw invalid(`${nameOf(field)} has the option ${option}, so it must hold strings, numbers, bools or enums`);
  return true;
}

export function nameOf({ parent, name }: DescField): string {
  return `${parent.name}.${name}`;
}
