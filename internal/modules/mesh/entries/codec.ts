// Consul's JSON for the mesh's messages. Both ways follow from the schema, so a new field is one line of protobuf.
import {
  create,
  type DescField,
  type DescMessage,
  equals,
  type Message,
  type MessageShape,
  ScalarType,
} from '@bufbuild/protobuf';
import { type Duration, DurationSchema, durationFromMs, durationMs, StructSchema } from '@bufbuild/protobuf/wkt';
import { type Json, type Shape, shape } from '../../../../sdk/authoring.js';
import { invalid } from '../../../lib/errors.js';
import { inParts, opaqueBlock } from '../../../lib/json/blocks.js';
import { isJsonObject, type JsonObject } from '../../../lib/json/exact.js';
import { converted, uint32 } from '../../../lib/json/shape.js';
import { formatDuration } from '../../../lib/time/duration.js';
import { opaque, partition } from '../../catalog/index.js';

const ACRONYMS = ['ca', 'http', 'id', 'ip', 'sni', 'tls', 'ttl'];

/** Fields that Consul's clients send and Praetor does not support. They are accepted only when empty. */
const UNSUPPORTED = `AccessLogs AllowEnablingPermissiveMutualTLS CaseInsensitive Contains Destination DestinationPeer
  DisableAutoHostRewrite EnvoyClusterJSON EnvoyExtensions EnvoyListenerJSON FailoverPolicy IgnoreCase JWT MutualTLSMode
  ParsedFromCheck Peer Peering Policy PrioritizeByLocality RateLimits SamenessGroup SDS TLS ValidateClusters`.split(
  /\s+/,
);

/** What Consul shows even when it is empty, as MESSAGE.FIELD. */
const ALWAYS_SHOWN = new Set(
  `ServiceDefaults.transparentProxy ServiceDefaults.meshGateway ServiceDefaults.expose ServiceDefaults.protocol
  ProxyDefaults.transparentProxy ProxyDefaults.meshGateway ProxyDefaults.expose ProxyDefaults.config
  Mesh.transparentProxy Mesh.TransparentProxy.meshDestinationsOnly UpstreamConfig.meshGateway
  IngressGateway.tls IngressGateway.listeners IngressGateway.Listener.services IngressGateway.Service.hosts GatewayTls.enabled
  TerminatingGateway.services ServiceSplitter.splits ServiceRouter.routes Split.weight
  DiscoveryChain.Target.meshGateway DiscoveryChain.Target.subset DiscoveryChain.Share.weight`.split(/\s+/),
);

const shapes = new Map<DescMessage, Shape<Message>>();

/** The shapes of a message's fields, by Consul's names for them. */
export function fieldShapes(schema: DescMessage): Record<string, Shape<unknown>> {
  return {
    ...Object.fromEntries(UNSUPPORTED.map((name) => [name, unsupported])),
    Partition: partition,
    ...Object.fromEntries(schema.fields.map((field) => [keyOf(field), fieldShape(field)])),
  };
}

/** Takes what `fieldShapes` decoded. */
export function messageFrom<S extends DescMessage>(
  schema: S,
  given: Readonly<Record<string, unknown>>,
): MessageShape<S> {
  const values = schema.fields.map((field) => [field.localName, given[keyOf(field)]]);
  return create(schema, Object.fromEntries(values));
}

export function messageShape<S extends DescMessage>(schema: S): Shape<MessageShape<S>> {
  let made = shapes.get(schema);
  if (!made) {
    const fields = shape.object(fieldShapes(schema));
    made = inParts(converted(fields, (given) => messageFrom(schema, given)));
    shapes.set(schema, made);
  }
  return made as Shape<MessageShape<S>>;
}

export function messageJson(schema: DescMessage, message: Message = create(schema)): JsonObject {
  const shown = schema.fields.map((field) => {
    const value: unknown = Reflect.get(message, field.localName);
    if (!isUnset(field, value)) return [keyOf(field), fieldJson(field, value)];
    if (!isAlwaysShown(field)) return [keyOf(field), undefined];
    const isNull = field.fieldKind === 'list' || field.message?.typeName === StructSchema.typeName;
    return [keyOf(field), isNull ? null : fieldJson(field, value)];
  });
  return Object.fromEntries(shown);
}

function isAlwaysShown({ parent, localName }: DescField): boolean {
  return ALWAYS_SHOWN.has(`${parent.typeName.replace('praetor.mesh.v1.', '')}.${localName}`);
}

function keyOf({ name }: DescField): string {
  const capitalised = (word: string): string => word.charAt(0).toUpperCase() + word.slice(1);
  return name
    .split('_')
    .map((word) => (ACRONYMS.includes(word) ? word.toUpperCase() : capitalised(word)))
    .join('');
}

function fieldShape(field: DescField): Shape<unknown> {
  const one = valueShape(field);
  if (field.fieldKind === 'map') return inParts(shape.map(one), 'names');
  // HCL writes a list of one block as the block alone.
  if (field.fieldKind === 'list') return (value, path) => shape.list(one)(isJsonObject(value) ? [value] : value, path);
  if (field.message?.typeName === DurationSchema.typeName) return one;
  const { message } = field;
  // What was read can then be written again, and changes nothing.
  if (message && message.typeName !== StructSchema.typeName && isAlwaysShown(field))
    return converted(messageShape(message), (given) => (equals(message, given, create(message)) ? undefined : given));
  return message || field.proto.proto3Optional ? shape.optional(one) : one;
}

function valueShape({ message, scalar }: DescField): Shape<unknown> {
  if (message?.typeName === StructSchema.typeName) return (value, path) => opaque(opaqueBlock(value), path);
  if (message?.typeName === DurationSchema.typeName) return duration;
  if (message) return messageShape(message);
  if (scalar === ScalarType.STRING) return shape.string;
  if (scalar === ScalarType.BOOL) return shape.boolean;
  return scalar === ScalarType.DOUBLE ? shape.number : uint32;
}

const duration = converted(shape.duration, (ms) => (ms === 0 ? undefined : durationFromMs(ms)));

function unsupported(value: Json | undefined, path: string): void {
  const isEmpty = (each: Json | undefined): boolean =>
    !each || (typeof each === 'object' && Object.values(each).every(isEmpty));
  if (!isEmpty(value)) throw invalid(`${path} is not supported by Praetor`);
}

function isUnset({ fieldKind, proto }: DescField, value: unknown): boolean {
  if (fieldKind === 'list' || fieldKind === 'map') return Object.keys(value as object).length === 0;
  return proto.proto3Optional ? value === undefined : !value;
}

function fieldJson(field: DescField, value: unknown): Json {
  const one = (each: unknown): Json => valueJson(field, each);
  if (field.fieldKind === 'list') return (value as unknown[]).map(one);
  if (field.fieldKind !== 'map') return one(value);
  return Object.fromEntries(Object.entries(value as object).map(([key, each]) => [key, one(each)]));
}

function valueJson({ message, name }: DescField, value: unknown): Json {
  if (!message || message.typeName === StructSchema.typeName) return value as Json;
  if (message.typeName !== DurationSchema.typeName) return messageJson(message, value as Message | undefined);
  // Consul shows timeouts as text, and other durations in nanoseconds.
  const ms = durationMs(value as Duration);
  return name.endsWith('timeout') ? formatDuration(ms) : ms * 1e6;
}
