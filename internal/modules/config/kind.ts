import { create, type DescMessage, type Message, type MessageInitShape, type MessageShape } from '@bufbuild/protobuf';
import { type Json, type Resource, type ResourceType, type Shape, shape } from '../../../sdk/authoring.js';
import { invalid, quote } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { shownNamespace } from '../../lib/json/namespace.js';
import { type Decoded, LENIENT } from '../../lib/json/shape.js';
import { echoed, partition } from '../catalog/index.js';

const common = {
  Kind: shape.string,
  Name: shape.string,
  Namespace: shape.string,
  Partition: partition,
  Meta: shape.map(shape.string),
  Hash: echoed,
  CreateIndex: echoed,
  ModifyIndex: echoed,
};

export interface Entry {
  readonly kind: EntryKind;
  readonly name: string;
  readonly namespace: string;
  readonly data: Message;
}

/** A resource type, as /v1/config shows it. */
export interface EntryKind {
  readonly name: string;
  readonly type: ResourceType;
  readonly parse: Shape<Omit<Entry, 'kind'>>;
  render(resource: Resource): Json;
}

export interface KindDefinition<S extends DescMessage, F extends Record<string, Shape<unknown>>> {
  /** Such as "service-defaults". */
  readonly name: string;
  readonly type: ResourceType<S>;
  /** Those beside Kind, Name, Meta and the others that all entries have. */
  readonly fields: F;
  dataOf(given: Decoded<F> & Decoded<typeof common>): MessageInitShape<S>;
  render(data: MessageShape<S>): JsonObject;
}

export function defineEntryKind<S extends DescMessage, F extends Record<string, Shape<unknown>>>(
  definition: KindDefinition<S, F>,
): EntryKind {
  const { name, type, fields, dataOf, render } = definition;
  const whole = shape.object({ ...common, ...fields }) as Shape<Decoded<F> & Decoded<typeof common>>;
  return {
    name,
    type,
    parse(json, path) {
      const given = whole(json, path);
      if (given.Name === '') throw invalid(`${path} needs a Name`);
      if (type.scope !== 'namespace' && !['', 'default'].includes(given.Namespace))
        throw invalid(`${name} is in no namespace`);
      return { name: given.Name, namespace: given.Namespace, data: create(type.schema, dataOf(given)) };
    },
    render: ({ id, data, createIndex, modifyIndex }) => ({
      Kind: name,
      Name: id.name,
      Namespace: shownNamespace(id),
      ...render(data as MessageShape<S>),
      CreateIndex: createIndex,
      ModifyIndex: modifyIndex,
    }),
  };
}

export function kindNamed(kinds: readonly EntryKind[], name: string): EntryKind {
  const kind = kinds.find((each) => each.name === name);
  if (kind) return kind;
  throw invalid(`invalid config entry kind ${quote(name)}: the kinds are ${kinds.map((each) => each.name).join(', ')}`);
}

export function parseEntry(kinds: readonly EntryKind[], json: Json | undefined, path: string): Entry {
  const kind = kindNamed(kinds, shape.object({ Kind: shape.string }, LENIENT)(json, path).Kind);
  return { kind, ...kind.parse(json, path) };
}
