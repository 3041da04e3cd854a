import { type DescEnum, type DescField, type DescMessage, getOption, ScalarType } from '@bufbuild/protobuf';
import { FeatureSet_FieldPresence } from '@bufbuild/protobuf/wkt';
import { field as fieldOption } from '../../../gen/praetor/options/v1/options_pb.js';

/** Why data that was stored with the old message would be lost or misread with the new, if it would. */
export function breakIn(old: DescMessage, next: DescMessage, seen = new Set<string>()): string | undefined {
  const pair = `${old.typeName} ${next.typeName}`;
  if (seen.has(pair)) return undefined;
  seen.add(pair);
  const reused = next.fields.find(({ number }) => isReserved(old, number));
  if (reused)
    return `the field ${reused.name} of ${next.typeName} takes the number ${reused.number}, which was reserved`;
  const demanded = next.fields.find(
    (field) => isRequired(field) && !old.fields.some((each) => each.number === field.number && isRequired(each)),
  );
  if (demanded) return `the field ${demanded.name} of ${next.typeName} has become required`;
  const freed = old.proto.reservedRange.find(
    ({ start, end }) => !(isReserved(next, start) && isReserved(next, end - 1)),
  );
  if (freed) return `${next.typeName} must go on reserving the number ${freed.start}`;
  for (const field of old.fields) {
    const fault = breakInField(field, next, seen);
    if (fault) return fault;
  }
  return undefined;
}

function breakInField(field: DescField, next: DescMessage, seen: Set<string>): string | undefined {
  const named = `the field ${field.name} of ${field.parent.typeName}`;
  const heir = next.fields.find(({ number }) => number === field.number);
  const moved = next.fields.find(({ name, number }) => name === field.name && number !== field.number);
  if (moved && !isReserved(next, field.number))
    return `${named} has moved from the number ${field.number} to ${moved.number}`;
  if (!heir)
    return isReserved(next, field.number)
      ? undefined
      : `${named} is gone: to drop it on purpose, write "reserved ${field.number};"`;
  if (shapeOf(field) !== shapeOf(heir)) return `${named} has changed from ${shapeOf(field)} to ${shapeOf(heir)}`;
  const known = [heir.name, heir.jsonName, ...getOption(heir, fieldOption).formerNames];
  const lost = [field.name, ...getOption(field, fieldOption).formerNames].find((name) => !known.includes(name));
  if (lost)
    return `${named} is now called ${heir.name}, so JSON that uses ${lost} would be refused. Add [(praetor.options.v1.field).former_names = "${lost}"] and, for readers of JSON, json_name = "${field.jsonName}"`;
  if (heir.name === field.name && !known.includes(field.jsonName))
    return `${named} is no longer called ${field.jsonName} in JSON. Add [(praetor.options.v1.field).former_names = "${field.jsonName}"]`;
  const wasBeside = ({ number }: DescField): boolean =>
    field.parent.fields.some(
      (other) => other !== field && other.number === number && !(other.oneof && other.oneof === field.oneof),
    );
  if (heir.oneof?.fields.some(wasBeside)) return `${named} now excludes another that could be set with it`;
  if (field.enum && heir.enum) return breakInEnum(field.enum, heir.enum);
  return field.message && heir.message && breakIn(field.message, heir.message, seen);
}

function breakInEnum(old: DescEnum, next: DescEnum): string | undefined {
  // Unlike a message's, an enum's ranges include their ends.
  const reserves = ({ proto }: DescEnum, number: number): boolean =>
    proto.reservedRange.some(({ start, end }) => start <= number && number <= end);
  const freed = old.proto.reservedRange.find(({ start, end }) => !reserves(next, start) || !reserves(next, end));
  const reused = next.values.find(({ number }) => reserves(old, number));
  if (freed || reused) return `${next.typeName} must go on reserving the number ${reused?.number ?? freed?.start}`;
  for (const { name, number } of old.values.filter((value) => !reserves(next, value.number))) {
    const named = `the value ${name} of ${old.typeName}`;
    const moved = next.values.find((value) => value.name === name && value.number !== number);
    if (moved) return `${named} has moved from the number ${number} to ${moved.number}`;
    if (!next.value[number]) return `${named} is gone: to drop it on purpose, write "reserved ${number};"`;
    if (!next.values.some((value) => value.name === name))
      return `${named} is now called ${next.value[number]?.name}, so JSON that uses it would be refused. Keep both names, with "option allow_alias = true;"`;
  }
  return undefined;
}

function isRequired({ presence }: DescField): boolean {
  return presence === FeatureSet_FieldPresence.LEGACY_REQUIRED;
}

function isReserved({ proto }: DescMessage, number: number): boolean {
  return proto.reservedRange.some(({ start, end }) => start <= number && number < end);
}

function shapeOf(field: DescField): string {
  // Well-known types may have the same fields as one another, but each has its own meaning.
  const wellKnown = field.message?.typeName.match(/^google\.protobuf\..*/)?.[0];
  const item =
    field.scalar === undefined
      ? field.enum
        ? 'an enum'
        : (wellKnown ?? 'a message')
      : ScalarType[field.scalar].toLowerCase();
  if (field.fieldKind === 'map') return `a map of ${ScalarType[field.mapKey].toLowerCase()} to ${item}`;
  return field.fieldKind === 'list' ? `repeated ${item}` : item;
}
