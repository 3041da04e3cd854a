// Checks the parts that the resource service's requests share.

import { create, type Message } from '@bufbuild/protobuf';
import type { Any } from '@bufbuild/protobuf/wkt';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, messageOf, missing, orInvalid, PraetorError, quote } from '../../lib/errors.js';
import { decodeMessage } from '../../lib/protobuf/messages.js';
import type { ResourceId } from '../../storage/resource.js';
import type { Write } from '../admission/write.js';
import type { ResourceType } from '../contracts.js';
import { ResourceEvent } from '../event-type.js';
import { checkName, checkPartition, DEFAULT, keyOf, WILDCARD } from '../naming.js';
import type { Registry } from '../registry.js';
import { schemaOf } from '../schemas.js';
import type { StateView } from '../view.js';
import { DELETE_POLICIES, idFromWire, typeFromWire, typeToWire } from './wire.js';

export function required<T>(value: T | undefined, field: string): T {
  if (value === undefined || value === '') throw missing(field);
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
  const named = required(name, `${field}.name`);
  try {
    checkName(type, named);
  } catch (cause) {
    const violations = [{ field: `${field}.name`, description: messageOf(cause) }];
    throw new PraetorError('invalid_argument', messageOf(cause), { cause, violations });
  }
  const key = keyOf(type, { name, namespace: parseTenancy(type, tenancy, false) }, fallback);
  return [type, { type: key.type, partition: key.partition, namespace: key.namespace, name: key.name, uid }];
}

/** Versions are opaque to clients, so a version that is not a number is no error. It matches no resource. */
export function parseVersion(version: string): number | undefined {
  if (version === '') return undefined;
  return /^(0|[1-9]\d*)$/.test(version) ? Number(version) : Number.NaN;
}

export function parseWrite(
  view: StateView,
  resource: wire.Resource | undefined,
  keepsFinalizers = false,
): [ResourceType, Write] {
  const { id: wireId, owner, version, metadata, labels, status, data } = required(resource, 'resource');
  const [type, { name, namespace, uid }] = parseId(view, wireId, 'resource.id');
  return [
    type,
    {
      name,
      namespace,
      uid,
      version: parseVersion(version),
      owner: owner && parseOwner(view, owner, 'resource.owner', namespace),
      metadata,
      labels,
      data: parseData(type, data),
      generic: { status, keepsFinalizers },
    },
  ];
}

/** An owner with a uid may be echoed in a version that has been removed since it was set. */
export function parseOwner(view: StateView, owner: wire.ID, field: string, namespace: string): ResourceId {
  if (owner.uid && owner.type && !view.source.registry.find(typeFromWire(owner.type))) return idFromWire(owner);
  return parseId(view, owner, field, namespace || DEFAULT)[1];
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

/** Takes its name, as on the command line and in /api. */
export function parseDeletePolicy(text = 'background'): wire.DeletePolicy {
  const number = (DELETE_POLICIES as readonly string[]).indexOf(text.toLowerCase());
  if (number < 0) throw invalid(`the policy must be one of ${DELETE_POLICIES.join(', ')}`);
  return number;
}

/** Lists the events of one resource. */
export function eventsRequest(about: wire.ID | undefined): wire.ListRequest {
  return create(wire.ListRequestSchema, {
    type: typeToWire(ResourceEvent.id),
    tenancy: { namespace: about?.tenancy?.namespace || DEFAULT },
    namePrefix: about?.uid.toLowerCase(),
  });
}
