// The two writes that are merged with the stored resource: a patch, and an apply.
import { type DescMessage, type Message, toJson } from '@bufbuild/protobuf';
import type * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { orInvalid, PraetorError, quote, violating } from '../../lib/errors.js';
import { isJsonObject, type Json, type JsonObject, parseJson } from '../../lib/json/exact.js';
import { mergePatch, valueAt } from '../../lib/json/merge-patch.js';
import { compactMap, NONE, type Resource } from '../../storage/resource.js';
import type { Write } from '../admission/write.js';
import type { ResourceType } from '../contracts.js';
import { isWellKnown } from '../declared/fields.js';
import { fromEntries, NO_LABELS, overlap, ownersAfterPatch, pathOf } from '../field-owners.js';
import { FINALIZERS } from '../finalizers.js';
import { describeKey, keyOf } from '../naming.js';
import { closeData, openData, schemaOf } from '../schemas.js';
import type { StateView } from '../view.js';
import { fieldNamed, mapMessages, messageFromJson, withJsonNames, withOwn } from './message-json.js';
import { parseId, parseVersion } from './requests.js';

const PARTS = ['data', 'metadata', 'labels'];
const MANAGER = /^[^\p{Cc}]{1,128}$/u;
const FINALIZERS_POINTER = `/metadata/${FINALIZERS}`;

type Parts = Pick<Resource, 'data' | 'metadata' | 'labels'>;

export function parsePatch(view: StateView, request: wire.PatchRequest): [ResourceType, Write] {
  const [type, id] = parseId(view, request.id, 'id');
  view.authorize(type, id, 'read');
  const { before } = view.locate(type, keyOf(type, id, view.namespace));
  if (!before || (id.uid && id.uid !== before.id.uid))
    throw new PraetorError('not_found', `${describeKey(id)} does not exist${id.uid && ' with that uid'}`);
  const manager = request.fieldManager || 'patch';
  if (!MANAGER.test(manager))
    throw violating({ field: 'field_manager', description: 'it is up to 128 printable characters' });
  const given = orInvalid('invalid patch', () => parseJson(request.mergePatch, 'patch'));
  if (!isJsonObject(given)) throw violating({ field: 'merge_patch', description: 'it must be a JSON object' });
  const stray = Object.keys(given).find((name) => !PARTS.includes(name));
  if (stray) throw violating({ field: stray, description: `a patch can change only ${PARTS.join(', ')}` });
  const patch =
    given.data === undefined
      ? given
      : { ...given, data: clearingOneofs(schemaOf(type), withJsonNames(schemaOf(type), given.data)) };
  // A caller must not be able to put a secret that it cannot read to another use, so it gets the checks of a write.
  const parts = patched(
    view,
    type,
    patch.data === undefined ? before : view.viewer.checker.redact(type, before),
    patch,
  );
  const merged = { fieldOwners: ownersAfterPatch(before.fieldOwners, patch, manager) };
  return [
    type,
    {
      ...before.id,
      ...parts,
      version: parseVersion(request.version),
      owner: before.owner,
      generic: { status: {} },
      merged,
    },
  ];
}

/** Turns the write of an apply into one that keeps the owner, the finalizers, and the fields that have a manager. */
export function applying(view: StateView, type: ResourceType, write: Write, { fields, force }: wire.Apply): Write {
  // A conflict tells what is stored.
  view.authorize(type, write, 'write');
  const { before, key } = view.locate(type, keyOf(type, write, view.namespace));
  if (!before) return write;
  const { [FINALIZERS]: _, ...withoutFinalizers } = write.metadata ?? {};
  const wanted: Parts = {
    data: write.data as Message,
    metadata: fields.includes(FINALIZERS_POINTER) ? (write.metadata ?? {}) : withoutFinalizers,
    labels: compactMap(write.labels) === NONE && !fields.includes(NO_LABELS) ? before.labels : (write.labels ?? {}),
  };
  const owners = Object.entries(before.fieldOwners ?? {});
  const [stored, given] =
    owners.length > 0
      ? [documentOf(view, type, view.viewer.checker.redact(type, before)), documentOf(view, type, wanted)]
      : [];
  const isNamed = (pointer: string): boolean => fields.some((field) => field !== NO_LABELS && overlap(field, pointer));
  const conflicts = owners.filter(
    ([pointer]) => isNamed(pointer) && !sameData(valueAt(stored, pathOf(pointer)), valueAt(given, pathOf(pointer))),
  );
  if (conflicts.length > 0 && !force) {
    const listed = conflicts
      .slice(0, 10)
      .map(([pointer, manager]) => `${pathOf(pointer).join('.')} belongs to ${quote(manager)}`);
    throw new PraetorError(
      'aborted',
      `a conflict in ${describeKey(key)}: ${listed.join(', ')}. Leave that out of the file, or take it with -force`,
    );
  }
  const kept = owners.filter((owner) => !conflicts.includes(owner));
  // A value that is absent is zero, and so is put back by removing what the file has there.
  const restoring = kept.reduce<Json>(
    (patch, [pointer]) => withValue(patch, pathOf(pointer), valueAt(stored, pathOf(pointer)) ?? null),
    {},
  );
  return {
    ...write,
    ...(kept.length > 0 ? patched(view, type, wanted, restoring as JsonObject) : wanted),
    owner: write.owner ?? before.owner,
    generic: { status: write.generic?.status ?? {}, keepsFinalizers: true },
    merged: { fieldOwners: fromEntries(kept) },
  };
}

function withValue(json: Json | undefined, [name, ...rest]: readonly string[], value: Json): Json {
  if (name === undefined) return value;
  return { ...(isJsonObject(json) && json), [name]: withValue(valueAt(json, [name]), rest, value) };
}

function documentOf({ source }: StateView, type: ResourceType, { data, metadata, labels }: Parts): JsonObject {
  const schema = schemaOf(type);
  const json = orInvalid('the data has no form in JSON', () =>
    toJson(schema, openData(type, data), { registry: withOwn(schema, source.registry.descriptors) }),
  );
  return { data: json, metadata, labels };
}

function patched(view: StateView, type: ResourceType, parts: Parts, patch: JsonObject): Parts {
  const textsOf = (part: 'metadata' | 'labels'): Record<string, string> => {
    const json = patch[part] === undefined ? parts[part] : (mergePatch(parts[part], patch[part]) ?? {});
    const faulty = isJsonObject(json) ? Object.keys(json).find((key) => typeof json[key] !== 'string') : undefined;
    if (!isJsonObject(json)) throw violating({ field: part, description: 'it must be an object' });
    if (faulty !== undefined)
      throw violating({ field: `${part}[${quote(faulty)}]`, description: 'it must be a string, or null to remove it' });
    return json as Record<string, string>;
  };
  const texts = { metadata: textsOf('metadata'), labels: textsOf('labels') };
  if (patch.data === undefined) return { ...texts, data: parts.data };
  const json = mergePatch(documentOf(view, type, parts).data, patch.data) ?? {};
  const data = messageFromJson(schemaOf(type), json, view.source.registry.descriptors, 'data');
  // JSON has no place for the fields of a later schema.
  const { $unknown } = openData(type, parts.data);
  return { ...texts, data: closeData(type, $unknown ? { ...data, $unknown } : data) };
}

/** A patch that sets one field of a oneof removes the others. */
function clearingOneofs(schema: DescMessage, patch: Json): Json {
  if (!isJsonObject(patch) || isWellKnown(schema)) return patch;
  const entries = Object.entries(patch).map(([name, value = null]) => ({
    name,
    value,
    field: fieldNamed(schema, name),
  }));
  const rivals = entries.flatMap(({ field, value }) => (value === null ? [] : (field?.oneof?.fields ?? [])));
  return Object.fromEntries([
    ...rivals.map(({ jsonName }) => [jsonName, null]),
    ...entries.map(({ name, value, field }) => [
      name,
      field && field.fieldKind !== 'list' ? mapMessages(field, value, clearingOneofs) : value,
    ]),
  ]);
}
