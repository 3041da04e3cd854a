// The rule language. docs/acl.md describes it.
import { errorAt, type Field, type Located, type Node } from '../../../lib/config/document.js';
import { messageOf, quote } from '../../../lib/errors.js';
import { parseHclOrJson } from '../../../lib/hcl/parse.js';
import { suggest } from '../../../lib/text/suggest.js';
import { type Allowance, type Condition, compileCondition } from './condition.js';

/** Where two rules are for the same names, the later level here wins. */
export const LEVELS = ['read', 'list', 'write', 'deny'] as const;
export type Level = (typeof LEVELS)[number];

/** One name, or all that start with it. */
export interface Names {
  readonly name: string;
  readonly isPrefix: boolean;
}

export interface Rule extends Names {
  /** Such as "key". For a `resource` rule it is "GROUP.KIND". */
  readonly kind: string;
  readonly level: Level;
  /** The namespaces that it counts in. */
  readonly scope: Names;
  readonly intentions?: Level | undefined;
  /** On a `resource` rule: whether it grants WriteStatus, if it says. */
  readonly status?: 'read' | 'write' | undefined;
  readonly condition?: Condition | undefined;
  readonly place: Located;
}

/** These have one level, and no names. */
export const PLAIN_KINDS = ['acl', 'keyring', 'mesh', 'operator', 'peering'];
export const NAMED_KINDS = ['agent', 'event', 'key', 'node', 'query', 'service', 'session'];
/** The kinds that a namespace may have rules for. Those for nodes can grant no more than reading. */
const IN_NAMESPACE = ['acl', 'key', 'node', 'resource', 'service', 'session'];
const BLOCKS = [...NAMED_KINDS, 'namespace', 'partition', 'resource'];
const SENTINEL = `Praetor has CEL conditions in place of Sentinel. Write, for example: key "a" { policy = "write" condition = "value.endsWith('bar')" }`;

interface Context {
  readonly scope: Names;
  /** It is in a policy, or in a block, of a namespace other than "default". */
  readonly isConfined: boolean;
  readonly isLegacy: boolean;
  readonly inPartition?: boolean;
  readonly inNamespace?: boolean;
  readonly allowance: Allowance | undefined;
}

export function parseDocument(text: string): Node {
  return parseHclOrJson({ name: 'Rules', text });
}

/** Reads the rules of a policy in `namespace`. An error gives the line and column. */
export function parseRules(text: string, namespace: string, isLegacy = false, allowance?: Allowance): Rule[] {
  const context = {
    scope: { name: namespace, isPrefix: false },
    isConfined: namespace !== 'default',
    isLegacy,
    allowance,
  };
  return fieldsOf(parseDocument(text)).flatMap((field) => rulesOf(field, context));
}

function rulesOf(field: Field, context: Context): Rule[] {
  const word = field.key.toLowerCase();
  const kind = word.replace(/_prefix$/, '');
  const isPrefix = kind !== word || context.isLegacy;
  if (!PLAIN_KINDS.includes(word) && !BLOCKS.includes(kind)) {
    const known = [...PLAIN_KINDS, ...BLOCKS, ...BLOCKS.map((each) => `${each}_prefix`)];
    throw errorAt(
      field,
      word === 'sentinel' ? SENTINEL : `unknown kind of rule ${quote(field.key)}${suggest(word, known)}`,
    );
  }
  if (context.isConfined && !IN_NAMESPACE.includes(kind))
    throw errorAt(
      field,
      `${kind} rules can stand only in a policy of the default namespace, outside the blocks for other namespaces`,
    );
  if (context.isLegacy && (word === 'acl' || ![...NAMED_KINDS, ...PLAIN_KINDS].includes(word)))
    throw errorAt(field, `a legacy token cannot have ${word} rules: use a policy`);
  if (PLAIN_KINDS.includes(kind)) {
    const level = levelOf(field);
    return level ? [{ kind, name: '', isPrefix: true, level, scope: context.scope, place: field }] : [];
  }
  return fieldsOf(field.value).flatMap((labelled) => {
    const names = { name: labelled.key, isPrefix };
    if (kind === 'partition') return partitionRules(labelled, names, context);
    if (kind === 'namespace') return namespaceRules(labelled, names, context);
    if (kind !== 'resource') return blocksOf(labelled).map((block) => namedRule(kind, block, isPrefix, context));
    return fieldsOf(labelled.value).flatMap((ofKind) => {
      const type = typeOf(labelled, ofKind);
      return fieldsOf(ofKind.value)
        .flatMap(blocksOf)
        .map((named) => namedRule(type, named, isPrefix, context));
    });
  });
}

/** In JSON, a list under one name is that block repeated, or else one block in parts. */
function blocksOf(labelled: Field): Field[] {
  const items = labelled.value.kind === 'list' ? labelled.value.items : [];
  const isRepeated = items.length > 1 && items.every((item) => fieldsOf(item).some(({ key }) => /^policy$/i.test(key)));
  return isRepeated ? items.map((value) => ({ ...labelled, value })) : [labelled];
}

// There is only one partition. Rules for other partitions are validated and then ignored.
function partitionRules(block: Field, { name, isPrefix }: Names, context: Context): Rule[] {
  if (context.inPartition || context.inNamespace)
    throw errorAt(block, 'a partition block cannot stand inside another block');
  const rules = fieldsOf(block.value).flatMap((field) => rulesOf(field, { ...context, inPartition: true }));
  return (isPrefix ? 'default'.startsWith(name) : name === 'default') ? rules : [];
}

function namespaceRules(block: Field, names: Names, context: Context): Rule[] {
  // The default namespace has every kind of rule, whether or not a block names it.
  const inside = {
    ...context,
    scope: names,
    isConfined: names.isPrefix || names.name !== 'default',
    inNamespace: true,
  };
  if (context.inNamespace) throw errorAt(block, 'a namespace block cannot stand inside another');
  return fieldsOf(block.value).flatMap((field) => {
    if (field.key.toLowerCase() !== 'policy') return rulesOf(field, inside);
    const level = levelOf(field);
    return level ? [{ kind: 'namespace', ...names, level, scope: context.scope, place: field }] : [];
  });
}

function typeOf(group: Field, kind: Field): string {
  if (!/^(\*|[a-z][a-z\d_]*)$/.test(group.key))
    throw errorAt(group, 'expected the group of a type, such as "ops", or "*"');
  if (!/^(\*|[A-Z][A-Za-z\d]*)$/.test(kind.key))
    throw errorAt(kind, 'expected the kind of a type, such as "Backup", or "*"');
  if (group.key === '*' && kind.key !== '*') throw errorAt(kind, 'in every group, the kind must be "*" too');
  return `${group.key}.${kind.key}`;
}

function namedRule(kind: string, block: Field, isPrefix: boolean, { scope, isConfined, allowance }: Context): Rule {
  const allowed = [
    'policy',
    ...(kind === 'service' ? ['intentions'] : []),
    ...(kind === 'key' ? ['condition'] : []),
    ...(kind.includes('.') ? ['status'] : []),
  ];
  const settings = new Map<string, Field>();
  for (const field of fieldsOf(block.value)) {
    const key = field.key.toLowerCase();
    if (key === 'sentinel') throw errorAt(field, SENTINEL);
    if (!allowed.includes(key))
      throw errorAt(field, `this rule takes ${allowed.join(' and ')}, not ${quote(field.key)}`);
    if (settings.has(key)) throw errorAt(field, `${key} is given twice`);
    settings.set(key, field);
  }
  const [level, condition] = [levelOf(settings.get('policy'), kind === 'key'), settings.get('condition')];
  if (!level) throw errorAt(block, 'this rule needs a policy');
  if (kind === 'node' && isConfined && level === 'write')
    throw errorAt(block, 'a namespace cannot grant write on nodes');
  if (condition && level !== 'write') throw errorAt(condition, 'a condition judges writes, and needs policy = "write"');
  const intentions = levelOf(settings.get('intentions'));
  const status = levelOf(settings.get('status'));
  if (status === 'deny' || status === 'list') throw errorAt(block, 'status must be read or write');
  return {
    kind,
    name: block.key,
    isPrefix,
    level,
    scope,
    intentions,
    status,
    condition: condition && conditionOf(condition, allowance),
    place: block,
  };
}

function conditionOf(field: Field, allowance: Allowance | undefined): Condition {
  const text = textOf(field);
  try {
    return compileCondition(text, allowance);
  } catch (error) {
    // The library's parser has no bound on nesting but the stack.
    const reason = error instanceof RangeError ? 'it is nested too deeply' : messageOf(error);
    throw errorAt(field.value, `invalid condition: ${reason}`);
  }
}

function levelOf(field: Field | undefined, mayList = false): Level | undefined {
  if (!field || textOf(field) === '') return undefined;
  const levels = LEVELS.filter((each) => mayList || each !== 'list');
  const level = levels.find((each) => each === textOf(field).toLowerCase());
  if (!level) throw errorAt(field.value, `${field.key} must be one of ${levels.join(', ')}`);
  return level;
}

function textOf({ key, value }: Field): string {
  if (value.kind !== 'scalar' || typeof value.value !== 'string') throw errorAt(value, `${key} must be a string`);
  return value.value;
}

/** JSON may give a block as a list of objects. */
export function fieldsOf(node: Node): readonly Field[] {
  if (node.kind === 'scalar') throw errorAt(node, 'expected a block, as in: key "NAME" { policy = "read" }');
  return node.kind === 'list' ? node.items.flatMap(fieldsOf) : node.fields;
}
