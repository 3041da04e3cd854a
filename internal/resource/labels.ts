// Labels and their selectors, with Kubernetes' syntax.
import { invalid, quote, type Violation, violating } from '../lib/errors.js';
import { indexKeyOf, labelPrefix } from '../storage/index-keys.js';
import type { Resource } from '../storage/resource.js';
import type { State } from '../storage/state.js';

const MAX_LABELS = 64;
const MAX_REQUIREMENTS = 64;
const MAX_SELECTOR_LENGTH = 16_384;
/** If more resources than this have a label, reading all of the type's costs little more, and needs no sorting. */
const MOST_CANDIDATES = 10_000;
const NAME = /^[A-Za-z\d]([\w.-]{0,61}[A-Za-z\d])?$/;
const PREFIX = /^(?=.{1,253}$)[a-z\d]([a-z\d-]*[a-z\d])?(\.[a-z\d]([a-z\d-]*[a-z\d])?)*$/;
const NAME_RULE = 'up to 63 letters, digits, "-", "_" and ".", with a letter or a digit at each end';

type Labels = Resource['labels'];

interface Requirement {
  readonly key: string;
  /** Without any, it is about whether the key is there. */
  readonly values: readonly string[] | undefined;
  readonly isNegated: boolean;
}

/** A resource matches if it meets all of these. */
export type Selector = readonly Requirement[];

export function checkLabels(labels: Labels): void {
  const entries = Object.entries(labels);
  if (entries.length > MAX_LABELS)
    throw violating({ field: 'labels', description: `there may be at most ${MAX_LABELS}` });
  const violations = entries.flatMap(([key, value]): Violation[] => {
    const description = faultOfKey(key) ?? faultOfValue(value);
    return description ? [{ field: `labels[${quote(key)}]`, description }] : [];
  });
  if (violations.length > 0) throw violating(...violations.slice(0, 10));
}

function faultOfKey(key: string): string | undefined {
  const [name = '', prefix, surplus] = key.split('/').reverse();
  const isValid = NAME.test(name) && surplus === undefined && (prefix === undefined || PREFIX.test(prefix));
  return isValid ? undefined : `a key is ${NAME_RULE}, and may have a DNS name and a slash before that`;
}

function faultOfValue(value: string): string | undefined {
  return value === '' || NAME.test(value) ? undefined : `a value is empty, or ${NAME_RULE}`;
}

/** It takes `a=b`, `a==b`, `a!=b`, `a in (b, c)`, `a notin (b, c)`, `a` and `!a`, with commas between. */
export function parseSelector(text: string): Selector {
  if (text.length > MAX_SELECTOR_LENGTH) throw invalid('the label selector is too long');
  if (text.trim() === '') return [];
  const parts = text.match(/(?:^|,)(?:\([^()]*\)|[^,])*/g) ?? [];
  if (parts.length > MAX_REQUIREMENTS) throw invalid(`a label selector has at most ${MAX_REQUIREMENTS} parts`);
  return parts.map((part, position) => parseRequirement(part.slice(position > 0 ? 1 : 0).trim()));
}

function parseRequirement(text: string): Requirement {
  const refuse = (description: string): never => {
    throw violating({ field: 'label_selector', description: `in ${quote(text)}, ${description}` });
  };
  const [, bang, key = '', rest = ''] = /^(!?)\s*([^\s=!()]*)\s*(.*)$/s.exec(text) ?? [];
  const [, sign, value] = /^(==?|!=)\s*(.*)$/s.exec(rest) ?? [];
  const [, word, list] = /^(in|notin)\s*\((.*)\)$/s.exec(rest) ?? [];
  if (rest !== '' && (bang || !(sign || word)))
    refuse('expected KEY, !KEY, KEY=VALUE, KEY!=VALUE, KEY in (…) or KEY notin (…)');
  const values = value === undefined ? list?.split(',').map((each) => each.trim()) : [value];
  const fault = faultOfKey(key) ?? values?.map(faultOfValue).find(Boolean);
  if (fault) refuse(fault);
  return { key, values, isNegated: bang === '!' || sign === '!=' || word === 'notin' };
}

export function matchesSelector(selector: Selector, labels: Labels): boolean {
  return selector.every(
    ({ key, values, isNegated }) =>
      (Object.hasOwn(labels, key) && (values?.includes(labels[key] ?? '') ?? true)) !== isNegated,
  );
}

/**
 * The primary keys, in order, of the resources that meet the selector's most telling requirement. Undefined if the
 * index does not help.
 */
export function candidatesOf(state: State, storageId: string, selector: Selector): string[] | undefined {
  const wanted = selector.filter(({ isNegated }) => !isNegated);
  // The limit grows, so that a requirement which matches very many is not read to its end if another matches few.
  for (let limit = 100; wanted.length > 0 && limit <= MOST_CANDIDATES; limit *= 10)
    for (const { key, values } of wanted) {
      const found: Resource[] = [];
      for (const value of values ? new Set(values) : [undefined])
        state.scan(labelPrefix(storageId, key, value), undefined, (resource) => found.push(resource) <= limit);
      if (found.length <= limit) return found.map(({ id }) => indexKeyOf(id)).sort();
    }
  return undefined;
}
