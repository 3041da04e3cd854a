// The message that a status may hold beside its conditions. The versions of a kind share it, and it is not converted.
import {
  create,
  type DescMessage,
  type MessageInitShape,
  type MessageShape,
  toBinary,
  toJson,
} from '@bufbuild/protobuf';
import { type Any, anyPack } from '@bufbuild/protobuf/wkt';
import type { Status } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, orInvalid, quote, violating } from '../lib/errors.js';
import { annotatedRules, registryOf } from '../lib/protobuf/annotations.js';
import { fromBinary } from '../lib/protobuf/decode.js';
import { decodeMessage } from '../lib/protobuf/messages.js';
import type { Resource } from '../storage/resource.js';
import type { ResourceType } from './contracts.js';

const rules = new WeakMap<DescMessage, ReturnType<typeof annotatedRules>>();

/** Returns it in its normal encoding, so that writing the same status again changes nothing. */
export function checkedStatusData({ id, status: schema }: ResourceType, { typeUrl, value }: Any): Any {
  const name = typeUrl.slice(typeUrl.lastIndexOf('/') + 1);
  if (name !== schema?.typeName) {
    const description = schema
      ? `it is a ${quote(name)}, but ${id} has a ${schema.typeName}`
      : `${id} names no status message`;
    throw violating({ field: 'status.data', description });
  }
  const message = orInvalid(`status.data is not a valid ${name}`, () => decodeMessage(schema, value));
  // A time out of range would fail every list that included it.
  orInvalid('status.data has no form in JSON', () => toJson(schema, message, { registry: registryOf(schema) }));
  if (!rules.has(schema)) rules.set(schema, annotatedRules(schema, 'status.data'));
  rules.get(schema)?.(message);
  return { $typeName: 'google.protobuf.Any', typeUrl: urlOf(schema), value: toBinary(schema, message) };
}

/** A status as callers of one version get it: with that version's name for the message. */
export function statusIn({ status: schema }: ResourceType, status: Status): Status {
  const { data } = status;
  return !data || !schema || data.typeUrl === urlOf(schema)
    ? status
    : { ...status, data: { ...data, typeUrl: urlOf(schema) } };
}

export function packStatus<T extends DescMessage>(
  { id, status }: ResourceType<DescMessage, string, T>,
  data: MessageInitShape<T>,
): Any {
  if (!status) throw invalid(`${id} names no status message`);
  return orInvalid(`invalid status for ${id}`, () => anyPack(status, create(status, data)));
}

/**
 * The typed status that a controller has reported on a resource, if any. It may be about an earlier generation: see
 * `resource.status[controller].observedGeneration`.
 */
export function readStatus<T extends DescMessage>(
  type: { readonly status?: T | undefined },
  { status }: Resource,
  controller: string,
): MessageShape<T> | undefined {
  const data = Object.hasOwn(status, controller) ? status[controller]?.data : undefined;
  return data && type.status && fromBinary(type.status, data.value);
}

function urlOf({ typeName }: DescMessage): string {
  return `type.googleapis.com/${typeName}`;
}
