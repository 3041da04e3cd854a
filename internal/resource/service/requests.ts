// Checks the parts that the resource service's requests share.

import { create, type Message } from '@bufbuild/protobuf';
import type { Any } from '@bufbuild/protobuf/wkt';
import type * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, orInvalid, quote } from '../../lib/errors.js';
import { decodeMessage } from '../../lib/protobuf/messages.js';
import type { ResourceId } from '../../storage/resource.js';
import type { Write } from '../admission.js';
import type { ResourceType } from '../contracts.js';
import { checkName, checkPartition, DEFAULT, keyOf, WILDCARD } from '../naming.js';
import type { Registry } from '../registry.js';
import type { StateView } from '../view.js';
import { schemaOf, typeFromWire } from './wire.js';

export function required<T>(value: T | undefined, field: string): T {
  if (value === undefined || value === '') throw invalid(`${field} is required`);
  return value;
}

export function parseType(registry: Registry, type: wire.Type | undefined, field: string): ResourceType {
  const { group, groupVersion, kind } = required(type, field);
  if (!group || !groupVersion || !kind) throw invalid(`${field} needs a group, a group_version and a kind`);
  return registry.type(typeFromWire(type));
}

/** Returns the namespace, which may be empty. */
export function parseTenancy(type: ResourceType, tenancy: wire.Tenancy | undefined, wildcards: boolean): string {
  const { partition = '', namespace = '' } = tenancy ?? {};
  const names = (unit: string): boolean => unit !== '' && !(wildcards && unit === WILDCARD);
  if (names(namespace) && type.scope !== 'namespace')
    throw invalid(`${type.id} has ${type.scope} scope, and takes no namespace`);
  if (names(partition) && type.scope === 'cluster')
    throw invalid(`${type.id} has cluster scope, and takes no partition`);
  if (names(partition)) checkPartition(partition);
  return namespace;
}

export function parseId(
  view: StateView,
  given: wire.ID | undefined,
  field: string,
  fallback = view.namespace,
): [ResourceType, ResourceId] {
  const { name, uid, tenancy, type: wireType } = required(given, field);
  const type = parseType(view.source.registry, wireType, `${field}.type`);
  checkName(type, required(name, `${field}.name`));
  return [type, { ...keyOf(type, { name, namespace: parseTenancy(type, tenancy, false) }, fallback), uid }];
}

/** Versions are opaque to clients, so a version that is not a number is no error. It matches no resource. */
export function parseVersion(version: string): number | undefined {
  if (version === '') return undefined;
  return /^(0|[1-9]\d*)$/.test(version) ? Number(version) : Number.NaN;
}

export function parseWrite(view: StateView, resource: wire.Resource | undefined): [ResourceType, Write] {
  const { id: wireId, owner, version, metadata, status, data } = required(resource, 'resource');
  const [type, { name, namespace, uid }] = parseId(view, wireId, 'resource.id');
  return [
    type,
    {
      name,
      namespace,
      uid,
      version: parseVersion(version),
      owner: owner && parseId(view, owner, 'resource.owner', namespace || DEFAULT)[1],
      metadata,
      data: parseData(type, data),
      generic: { status },
    },
  ];
}

function parseData(type: ResourceType, data: Any | undefined): Message {
  const [{ id }, schema] = [type, schemaOf(type)];
  if (!data && schema.fields.length === 0) return create(type.schema);
  const { typeUrl, value } = required(data, 'resource.data');
  const name = typeUrl.slice(typeUrl.lastIndexOf('/') + 1);
  if (name !== schema.typeName)
    throw invalid(`resource.data is a ${quote(name)}, but ${id} holds a ${schema.typeName}`);
  return orInvalid(`resource.data is not a valid ${schema.typeName}`, () => decodeMessage(type.schema, value));
}
