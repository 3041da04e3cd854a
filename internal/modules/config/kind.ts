import { create, type DescMessage, type Message, type MessageInitShape, type MessageShape } from '@bufbuild/protobuf';
import { type Json, type Resource, type ResourceType, type Shape, shape } from '../../../sdk/authoring.js';
import { invalid, quote } from '../../lib/errors.js';
import { inParts } from '../../lib/json/blocks.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { shownNamespace } from '../../lib/json/namespace.js';
import { type Decoded, lenient } from '../../lib/json/shape.js';
import { echoed, partition } from '../catalog/index.js';

/** Consul's other kinds, each with the feature that it belongs to. */
const MISSING_KINDS = new Map([
  ['exported-services', 'cluster peering or admin partitions'],
  ['jwt-provider', 'JWT providers in the mesh'],
  ['sameness-group', 'sameness groups'],
  ...['api-gateway', 'http-route', 'tcp-route', 'inline-certificate'].map((kind) => [kind, 'API gateways'] as const),
]);

const common = {
  Kind: shape.string,
  Name: shape.string,
  Namespace: shape.string,
  Partition: partition,
  Meta: inParts(shape.map(shape.string), 'names'),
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
  /** The name of an entry's resource. */
  keyOf(name: string): string;
  render(resource: Resource): Json;
}

export interface KindDefinition<S extends DescMessage, F extends Record<string, Shape<unknown>>> {
  /** Such as "service-defaults". */
  readonly name: string;
  readonly type: ResourceType<S>;
  /** Those beside Kind, Name, Meta and the others that all entries have. */
  readonly fields: F;
  /** For an entry that has no Name. */
  readonly defaultName?: string | undefined;
  keyOf?(name: string): string;
  dataOf(given: Decoded<F> & Decoded<typeof common>): MessageInitShape<S>;
  render(data: MessageShape<S>): JsonObject;
}

export function defineEntryKind<S extends DescMessage, F extends Record<string, Shape<unknown>>>(
  definition: KindDefinition<S, F>,
): EntryKind {
  const { name, type, fields, dataOf, render, defaultName = '', keyOf = (given: string): string => given } = definition;
  const whole = inParts(shape.object({ ...common, ...fields })) as Shape<Decoded<F> & Decoded<typeof common>>;
  return {
    name,
    type,
    keyOf,
    parse(json, path) {
      const given = whole(json, path);
      const entryName = given.Name || defaultName;
      if (entryName === '') throw invalid(`${path} needs a Name`);
      if (type.scope !== 'namespace' && !['', 'default'].includes(given.Namespace))
        throw invalid(`${name} is in no namespace`);
      return { name: keyOf(entryName), namespace: given.Namespace, data: create(type.schema, dataOf(given)) };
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
  const feature = MISSING_KINDS.get(name);
  const reason = feature ? `Praetor has no ${feature}` : `the kinds are ${kinds.map((each) => each.name).join(', ')}`;
  throw invalid(`invalid config entry kind ${quote(name)}: ${reason}`);
}

export function parseEntry(kinds: readonly EntryKind[], json: Json | undefined, path: string): Entry {
  const kind = kindNamed(kinds, lenient({ Kind: shape.string })(json, path).Kind);
  return { kind, ...kind.parse(json, path) };
}
