// The files of `resource apply`, as JSON: one object for each resource.
import { extname } from 'node:path';
import { type DescField, type DescMessage, ScalarType } from '@bufbuild/protobuf';
import { ResourceSchema } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { errorAt, type Field, type Node } from '../../lib/config/document.js';
import { invalid, orInvalid, quote } from '../../lib/errors.js';
import { parseHcl } from '../../lib/hcl/parse.js';
import { isJsonArray, isJsonObject, type Json, type JsonObject, parseJson } from '../../lib/json/exact.js';
import { valueAt } from '../../lib/json/merge-patch.js';
import { shape } from '../../lib/json/shape.js';
import { namesOf } from '../../resource/service/message-json.js';
import { parseYaml, withStrings, type YamlDocument } from './yaml.js';

type SchemaOf = (type: string) => DescMessage;

export interface ResourceDocument {
  /** A resource in protobuf JSON. */
  readonly json: JsonObject;
  /** The file's name and, in YAML, the line of a field such as "data.steps[0].weight". */
  placeOf(field: string | undefined): string;
}

export function readDocuments(name: string, text: string, schemaOf: SchemaOf): ResourceDocument[] {
  const format = formatOf(name, text);
  if (format === 'yaml') return parseYaml(name, text).flatMap((document) => fromYaml(document, schemaOf));
  const resources =
    format === 'hcl'
      ? fromHcl(name, text, schemaOf)
      : itemsOf(parseJson(text, name)).map(([item]) => orInvalid(name, () => inFull(item)));
  return resources.map((json) => ({ json, placeOf: () => name }));
}

function formatOf(name: string, text: string): 'json' | 'yaml' | 'hcl' {
  const named = { '.json': 'json', '.yaml': 'yaml', '.yml': 'yaml', '.hcl': 'hcl' } as const;
  const [first = ''] = text.match(/^(?!\s*(#|\/\/|$)).*/m) ?? [];
  if (/^\s*[[{]/.test(first) && !(extname(name).toLowerCase() in named)) return 'json';
  return (
    named[extname(name).toLowerCase() as keyof typeof named] ??
    (/^\s*(\/\*|[\w"]+\s*[={"])/.test(first) && !/^\s*"\w+"\s*:/.test(first) ? 'hcl' : 'yaml')
  );
}

function fromYaml({ json, texts, placeOf }: YamlDocument, schemaOf: SchemaOf): ResourceDocument[] {
  const asTexts = itemsOf(texts);
  return itemsOf(json).map(([item, path], position) =>
    orInvalid(placeOf(path), () => {
      const [typed, asText] = [inFull(item), inFull(asTexts[position]?.[0] ?? null)];
      const type = valueAt(asText, ['id', 'type']);
      const id = isJsonObject(type) && `${type.group}.${type.groupVersion ?? type.group_version}.${type.kind}`;
      return {
        json: withStrings(typed, asText, id ? schemaOf(id) : undefined),
        placeOf: (field = '') => placeOf([...path, ...(field.match(/(?<=\[")[^"]*|[^.[\]"]+/g) ?? [])]),
      };
    }),
  );
}

/** A list, and what `resource list` prints, stand for their items. Each comes with its path in the document. */
function itemsOf(document: Json): [item: Json, path: (string | number)[]][] {
  const isWrapped = isJsonObject(document) && 'resources' in document;
  const [items, path] = isWrapped ? [document.resources, ['resources']] : [document, []];
  if (items === null || items === undefined) return [];
  return isJsonArray(items) ? items.map((item, position) => [item ?? null, [...path, position]]) : [[items, path]];
}

/** The short form has `type`, `name` and `namespace` in place of `id`. */
function inFull(document: Json): JsonObject {
  if (!isJsonObject(document)) throw invalid('a resource must be an object');
  const { type, name, namespace, ...rest } = document;
  if (type === undefined && name === undefined && namespace === undefined) return document;
  if (rest.id !== undefined) throw invalid('a resource has either an id, or a type and a name');
  return {
    ...rest,
    id: {
      type: typeJson(shape.string(type, 'type')),
      name,
      tenancy: { namespace: namespace ?? '' },
    },
  };
}

function typeJson(id: string): JsonObject {
  const [group, groupVersion, kind, surplus] = id.split('.');
  if (!kind || surplus !== undefined) throw invalid(`the type ${quote(id)} is not like kv.v1.Entry`);
  return { group, groupVersion, kind };
}

// Consul's own form is one resource with an ID block, and has the one function gvk(), which HCL 1 cannot call.
function fromHcl(name: string, text: string, schemaOf: SchemaOf): JsonObject[] {
  const root = parseHcl({ name, text: text.replace(/^(\s*type\s*=\s*)gvk\(("[\w.]+")\)/gim, '$1    $2 ') });
  const blocks = fieldsOf(root).filter(({ key }) => key === 'resource');
  if (blocks.length === 0) return fieldsOf(root).length > 0 ? [resourceOf(fieldsOf(root), {}, root, schemaOf)] : [];
  const stray = fieldsOf(root).find(({ key }) => key !== 'resource');
  if (stray) throw errorAt(stray, `${quote(stray.key)} is outside any block resource "TYPE" "NAME" { … }`);
  return blocks.flatMap(({ value }) =>
    fieldsOf(value).flatMap((type) =>
      fieldsOf(type.value).map(({ key, value: body }) => {
        const [namespace, rest] = [
          fieldsOf(body).find((field) => field.key === 'namespace')?.value,
          fieldsOf(body).filter((field) => field.key !== 'namespace'),
        ];
        return resourceOf(
          rest,
          inFull({ type: type.key, name: key, namespace: namespace && plainJson(namespace) }),
          body,
          schemaOf,
        );
      }),
    ),
  );
}

function resourceOf(fields: readonly Field[], given: JsonObject, place: Node, schemaOf: SchemaOf): JsonObject {
  const isData = ({ key }: Field): boolean => key.toLowerCase() === 'data';
  const envelope = {
    ...messageJson(
      fields.filter((field) => !isData(field)),
      ResourceSchema,
    ),
    ...given,
  };
  const type = isJsonObject(envelope.id) ? envelope.id.type : undefined;
  if (!isJsonObject(type)) throw errorAt(place, 'the resource has no type');
  const data = fields.filter(isData).flatMap(({ value }) => fieldsOf(value));
  return { ...envelope, data: messageJson(data, schemaOf(`${type.group}.${type.groupVersion}.${type.kind}`)) };
}

/** HCL does not tell a block from a list of one, so the schema decides. Names match in any letter case. */
function messageJson(fields: readonly Field[], schema: DescMessage): JsonObject {
  const fold = (name: string): string => name.replaceAll('_', '').toLowerCase();
  const byField = new Map<DescField, Node[]>();
  for (const given of fields) {
    const field = schema.fields.find((each) => namesOf(each).some((name) => fold(name) === fold(given.key)));
    if (!field) throw errorAt(given, `${schema.typeName} has no field ${quote(given.key)}`);
    byField.set(field, [...(byField.get(field) ?? []), given.value]);
  }
  return Object.fromEntries([...byField].map(([field, nodes]) => [field.jsonName, fieldJson(field, nodes)]));
}

function fieldJson({ fieldKind, message, name, scalar }: DescField, nodes: readonly Node[]): Json {
  const item = (node: Node): Json => {
    if (scalar === ScalarType.STRING && node.kind === 'scalar' && node.value !== null && typeof node.value !== 'string')
      throw errorAt(node, `${name} takes text: put this in quotes`);
    if (message?.typeName === 'hashicorp.consul.resource.Type' && node.kind === 'scalar')
      return typeJson(String(node.value));
    return message && !message.typeName.startsWith('google.protobuf.')
      ? messageJson(fieldsOf(node), message)
      : plainJson(node);
  };
  if (fieldKind === 'list') return nodes.flatMap((node) => (node.kind === 'list' ? node.items : node)).map(item);
  if (fieldKind === 'map')
    return Object.fromEntries(nodes.flatMap(fieldsOf).map(({ key, value }) => [key, item(value)]));
  const [node, again] = nodes as [Node, Node?];
  if (again) throw errorAt(again, `${name} is given twice`);
  return item(node);
}

function plainJson(node: Node): Json {
  if (node.kind === 'list') return node.items.map(plainJson);
  if (node.kind === 'object') {
    const seen = new Set<string>();
    const again = node.fields.find(({ key }) => seen.size === seen.add(key).size);
    if (again) throw errorAt(again, `${quote(again.key)} is given twice: write one block, or a list`);
    return Object.fromEntries(node.fields.map(({ key, value }) => [key, plainJson(value)]));
  }
  if (typeof node.value === 'number' && Number.isInteger(node.value) && !Number.isSafeInteger(node.value))
    throw errorAt(node, 'so large a number would lose digits: put it in quotes');
  return node.value;
}

function fieldsOf(node: Node): readonly Field[] {
  if (node.kind !== 'object') throw errorAt(node, 'a block is expected here');
  return node.fields;
}
