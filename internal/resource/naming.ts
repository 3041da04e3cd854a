import { invalid, orInvalid, quote } from '../lib/errors.js';
import type { Selection } from '../storage/index-keys.js';
import type { ResourceKey } from '../storage/resource.js';
import type { ListOptions, ResourceType, Target } from './contracts.js';

export const DEFAULT = 'default';
export const WILDCARD = '*';

const DNS_LABEL = /^[a-z\d](?:[a-z\d-]{0,61}[a-z\d])?$/;
const LABEL_RULE = 'must be 1 to 63 lower-case letters, digits and hyphens, with no hyphen at either end';
// biome-ignore lint/suspicious/noControlCharactersInRegex: they are what it looks for
const CONTROL = /[\x00-\x1f\x7f]/;

export function hasControlCharacter(text: string): boolean {
  return CONTROL.test(text);
}

export function checkName(type: ResourceType, name: string): void {
  if (name === '') throw invalid(`a ${type.kind} needs a name`);
  if (hasControlCharacter(name) || !name.isWellFormed()) {
    throw invalid(`the name ${quote(name)} holds a control character or is not valid Unicode`);
  }
  if (type.validateName) orInvalid(`invalid name of a ${type.id}`, () => type.validateName?.(name));
  else if (!DNS_LABEL.test(name)) throw invalid(`the name ${quote(name)} ${LABEL_RULE}`);
}

export function checkPartition(partition: string): void {
  if (partition !== '' && partition !== DEFAULT) {
    throw invalid(`the partition ${quote(partition)} does not exist: there is only "${DEFAULT}"`);
  }
}

/** The key that a target names. `fallback` is the namespace to use if it names none. */
export function keyOf(type: ResourceType, target: Target, fallback: string): ResourceKey {
  const name = typeof target === 'string' ? target : target.name;
  const namespace = namespaceOf(type, (typeof target !== 'string' && target.namespace) || fallback);
  return { type: type.id, partition: partitionOf(type), namespace, name };
}

export function selectionOf(type: ResourceType, options: ListOptions, fallback: string): Selection {
  const { prefix = '', match } = options;
  if (match && !Object.hasOwn(type.indexes ?? {}, match.index)) {
    throw invalid(`the type ${type.id} has no index ${quote(match.index)}`);
  }
  const wanted = options.namespace || fallback;
  const namespace = wanted === WILDCARD && type.scope === 'namespace' ? undefined : namespaceOf(type, wanted);
  return { type: type.id, partition: partitionOf(type), namespace, prefix, match };
}

/** A resource's key, formatted for error messages. */
export function describeKey({ type, namespace, name }: ResourceKey): string {
  return `${type} ${quote(name)}${namespace && namespace !== DEFAULT ? ` in the namespace ${namespace}` : ''}`;
}

function partitionOf({ scope }: ResourceType): string {
  return scope === 'cluster' ? '' : DEFAULT;
}

function namespaceOf({ scope }: ResourceType, namespace: string): string {
  if (scope !== 'namespace') return '';
  if (namespace === DEFAULT) return DEFAULT;
  if (!DNS_LABEL.test(namespace)) throw invalid(`the namespace ${quote(namespace)} ${LABEL_RULE}`);
  return namespace;
}
