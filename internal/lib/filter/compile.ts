import { messageOf, quote } from '../errors.js';
import { compilePattern, MatchingBudget } from '../text/regexp.js';
import { suggest } from '../text/suggest.js';
import { type Expression, filterError, type Match, parseFilter } from './parse.js';

/** What a filter may select in a value. Fields are a function so that a structure may contain itself. */
export type Selectable =
  | { readonly kind: 'string' | 'number' | 'boolean' }
  | { readonly kind: 'list' | 'map'; readonly of: Selectable }
  /** With `isMap`, a filter may also ask which of the fields a value has. */
  | { readonly kind: 'struct'; readonly isMap?: boolean; fields(): ReadonlyMap<string, SelectableField> };

export interface SelectableField {
  readonly type: Selectable;
  get(struct: unknown): unknown;
}

export type Predicate = (value: unknown) => boolean;

/** A match, with the budget that all of its filter's regular expressions share. */
interface Test extends Match {
  readonly budget: MatchingBudget;
}

/** Checks a filter against what can be selected, once, and returns its test. */
export function compileFilter(text: string, root: Selectable): Predicate {
  return compile(parseFilter(text), root, new MatchingBudget());
}

function compile(expression: Expression, root: Selectable, budget: MatchingBudget): Predicate {
  if (expression.kind === 'match') {
    const { kind, selector, operator, negated, value, offset } = expression;
    return select({ kind, selector, operator, negated, value, offset, budget }, 0, root);
  }
  if (expression.kind === 'not') {
    const operand = compile(expression.operand, root, budget);
    return (value) => !operand(value);
  }
  const operands = expression.operands.map((operand) => compile(operand, root, budget));
  if (expression.kind === 'and') return (value) => operands.every((operand) => operand(value));
  return (value) => operands.some((operand) => operand(value));
}

// A selector that passes through a list matches if any item does.
function select(match: Test, step: number, type: Selectable): Predicate {
  const name = match.selector[step];
  if (name === undefined) {
    const holds = operate(match, type);
    return match.negated ? (value) => !holds(value) : holds;
  }
  if (type.kind === 'list') {
    const item = select(match, step, type.of);
    return (list) => Array.isArray(list) && list.some(item);
  }
  if (type.kind === 'map') {
    const rest = select(match, step + 1, type.of);
    return (map) => rest(entryOf(map, name));
  }
  const fields = type.kind === 'struct' ? type.fields() : new Map<string, SelectableField>();
  const field = fields.get(name);
  if (!field) {
    const selector = match.selector.slice(0, step + 1).join('.');
    throw filterError(match.offset, `unknown selector ${quote(selector)}${suggest(name, fields.keys())}`);
  }
  const rest = select(match, step + 1, field.type);
  return (struct) => rest(struct === undefined || struct === null ? undefined : field.get(struct));
}

function operate(match: Test, type: Selectable): Predicate {
  const { operator, value: wanted } = match;
  if (operator === 'equals' && isScalar(type)) return equals(match, type);
  const isMap = type.kind === 'map' || (type.kind === 'struct' && type.isMap);
  if (operator === 'contains' && isMap) return (map) => entryOf(map, wanted) !== undefined;
  if (operator === 'contains' && type.kind === 'list' && isScalar(type.of)) {
    const item = equals(match, type.of);
    return (list) => Array.isArray(list) && list.some(item);
  }
  if (operator === 'contains' && type.kind === 'string') return (text) => String(text ?? '').includes(wanted);
  if (operator === 'matches' && type.kind === 'string') return matches(match);
  if (operator === 'empty' && type.kind === 'string') return (text) => !text;
  if (operator === 'empty' && (type.kind === 'list' || isMap)) {
    return (collection) => Object.keys(collection ?? {}).length === 0;
  }
  throw filterError(
    match.offset,
    `"${operator}" does not apply to ${match.selector.join('.')}, which is a ${type.kind}`,
  );
}

function equals({ value: text, offset, selector }: Match, type: Selectable): Predicate {
  if (type.kind === 'string') return (value) => value === text;
  if (type.kind === 'boolean' && /^(1|0|t|f|true|false)$/i.test(text)) {
    const wanted = /^[1t]/i.test(text);
    return (value) => value === wanted;
  }
  if (type.kind === 'number' && /^-?\d+(\.\d+)?$/.test(text)) {
    const rounded = Number(text);
    const exact = text.includes('.') ? undefined : BigInt(text);
    return (value) => value === rounded || (exact !== undefined && value === exact);
  }
  throw filterError(offset, `${selector.join('.')} is a ${type.kind}, and ${quote(text)} is not`);
}

function matches({ value, offset, budget }: Test): Predicate {
  try {
    const pattern = compilePattern(value, budget);
    return (text) => typeof text === 'string' && pattern.test(text);
  } catch (error) {
    throw filterError(offset, messageOf(error));
  }
}

function isScalar({ kind }: Selectable): boolean {
  return kind === 'string' || kind === 'number' || kind === 'boolean';
}

function entryOf(map: unknown, key: string): unknown {
  return typeof map === 'object' && map !== null && Object.hasOwn(map, key) ? Reflect.get(map, key) : undefined;
}
