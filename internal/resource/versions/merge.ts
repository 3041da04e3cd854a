import { clone, type DescMessage, type DescOneof, type Message } from '@bufbuild/protobuf';
import { sameData } from '../../lib/collections/plain-data.js';
import { isWellKnown } from '../declared/fields.js';

/** Comparing every changed item with every other would hold up all writes, in a list that is very long. */
const MOST_COMPARED = 200;

type Fields = Record<string, unknown>;
type Choice = { readonly case?: string; readonly value?: unknown };

/** Three forms of one value. */
interface Three<T> {
  /** As it is stored. */
  readonly stored: T;
  /** As a writer in another version saw it, converted to this one. It lacks what that version has no place for. */
  readonly seen: T;
  /** As that writer wants it, converted likewise. */
  readonly written: T;
}

/** A three-way merge: what the writer has changed is taken, and everything else stays as it is stored. */
export function mergeWrite(schema: DescMessage, forms: Three<Message>): Message {
  return clone(schema, mergeMessage(schema, forms as unknown as Three<Fields>) as Message);
}

function mergeValue(schema: DescMessage | undefined, forms: Three<unknown>): unknown {
  const { stored, seen, written } = forms;
  if (sameData(seen, written)) return stored;
  return schema && !isWellKnown(schema) && stored && seen && written
    ? mergeMessage(schema, forms as Three<Fields>)
    : written;
}

function mergeMessage(schema: DescMessage, forms: Three<Fields>): Fields {
  const merged = { ...forms.written };
  for (const member of schema.members) {
    const parts = partsOf(forms, member.localName);
    let value: unknown;
    if (member.kind === 'oneof') value = mergeOneof(member, parts as Three<Choice>);
    else if (member.fieldKind === 'list') value = mergeList(member.message, parts as Three<unknown[]>);
    else if (member.fieldKind === 'map') value = mergeMap(member.message, parts as Three<Fields>);
    else value = mergeValue(member.message, parts);
    if (value === undefined) delete merged[member.localName];
    else merged[member.localName] = value;
  }
  return merged;
}

function mergeOneof({ fields }: DescOneof, forms: Three<Choice>): unknown {
  const { stored, seen, written } = forms;
  const field = fields.find(({ localName }) => [stored, seen, written].every((each) => each.case === localName));
  if (!field) return mergeValue(undefined, forms);
  return { ...written, value: mergeValue(field.message, partsOf(forms, 'value')) };
}

function mergeMap(schema: DescMessage | undefined, forms: Three<Fields>): Fields {
  const keys = new Set([...Object.keys(forms.stored), ...Object.keys(forms.written)]);
  const entries = [...keys].map((key) => [key, mergeValue(schema, partsOf(forms, key))]);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}

/**
 * An item that the writer has left alone is found wherever it has moved. A changed one is paired with the one that it
 * has most fields in common with or, in a list that has kept its length, by its position.
 */
function mergeList(schema: DescMessage | undefined, { stored, seen, written }: Three<unknown[]>): unknown[] {
  if (sameData(seen, written)) return stored;
  if (stored.length !== seen.length) return written;
  const unpaired = new Set(seen.keys());
  const pairUnchanged = (item: unknown, position: number): number | undefined => {
    const isSame = (each: number): boolean => unpaired.has(each) && sameData(seen[each], item);
    const found = isSame(position) ? position : [...unpaired].find(isSame);
    if (found !== undefined) unpaired.delete(found);
    return found;
  };
  const pairChanged = (item: unknown, position: number): number | undefined => {
    const likeness = (each: number): number =>
      (schema?.members ?? []).filter(({ localName }) => {
        const value = (item as Fields)[localName];
        const isSet = typeof value === 'object' ? Object.keys(value ?? {}).length > 0 : Boolean(value);
        return isSet && sameData(value, (seen[each] as Fields)[localName]);
      }).length;
    let found = written.length === seen.length && unpaired.has(position) ? position : undefined;
    let most = found === undefined ? 0 : likeness(found);
    for (const each of unpaired.size > MOST_COMPARED ? [] : unpaired)
      if (likeness(each) > most) [found, most] = [each, likeness(each)];
    if (found !== undefined) unpaired.delete(found);
    return found;
  };
  return written.map(pairUnchanged).map((paired, position) => {
    const origin = paired ?? pairChanged(written[position], position);
    if (origin === undefined) return written[position];
    return mergeValue(schema, { stored: stored[origin], seen: seen[origin], written: written[position] });
  });
}

function partsOf({ stored, seen, written }: Three<Fields>, key: string): Three<unknown> {
  const of = (fields: Fields): unknown => (Object.hasOwn(fields, key) ? fields[key] : undefined);
  return { stored: of(stored), seen: of(seen), written: of(written) };
}
