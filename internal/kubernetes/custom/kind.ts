import type { Message } from '@bufbuild/protobuf';
import type { ResourceType } from '../../../sdk/authoring.js';
import { isJsonObject, type Json, type JsonObject } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { metadataShape } from '../../lib/kubernetes/metadata.js';

const { string, integer, list } = shape;

const conditionShape = lenient({
  type: string,
  status: string,
  reason: string,
  message: string,
  lastTransitionTime: string,
  observedGeneration: integer,
});

const knownShape = lenient({
  metadata: metadataShape,
  status: lenient({
    conditions: list(conditionShape),
    lastSyncedTime: string,
    resource: shape.optional(lenient({ namespace: string, name: string, uid: string, generation: string })),
  }),
});

export type Condition = ReturnType<typeof conditionShape>;

/** `json` is the whole object. */
export type CustomResource = ReturnType<typeof knownShape> & { readonly json: JsonObject };

export function customResourceShape(json: Json | undefined, path: string): CustomResource {
  return { ...knownShape(json, path), json: isJsonObject(json) ? json : {} };
}

/** One of Praetor's types, as a kind of Kubernetes object. */
export interface CustomKind {
  readonly type: ResourceType;
  readonly group: string;
  readonly version: string;
  readonly kind: string;
  readonly shortNames: readonly string[];
  readonly isNamespaced: boolean;
  readonly finalizer: string;
  readonly specSchema: JsonObject;
  /** The schema of the type's status message, if it has one. */
  readonly dataSchema?: JsonObject | undefined;
  readonly columns: readonly { readonly name: string; readonly jsonPath: string }[];
  /** The resource that an object stands for, if that is not in the object's name and namespace. It never throws. */
  targetOf(object: CustomResource): { readonly name: string; readonly namespace?: string };
  /** It throws if the spec does not fit the type. */
  dataOf(object: CustomResource): Message;
}

export function pluralOf({ kind }: Pick<CustomKind, 'kind'>): string {
  const name = kind.toLowerCase();
  if (/(ss|us|sh|ch|x)$/.test(name)) return `${name}es`;
  return name.endsWith('s') ? name : `${name.replace(/(?<=[^aeiou])y$/, 'ie')}s`;
}

/** The name of the kind's CRD, such as "servicedefaults.consul.hashicorp.com". */
export function definitionNameOf(kind: CustomKind): string {
  return `${pluralOf(kind)}.${kind.group}`;
}

/** Of the kind's objects in one namespace, or in all. */
export function pathOf(kind: CustomKind, namespace = ''): string {
  return `/apis/${kind.group}/${kind.version}${namespace && `/namespaces/${namespace}`}/${pluralOf(kind)}`;
}
