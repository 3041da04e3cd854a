import type { View } from '../../../../sdk/authoring.js';
import { errorAt } from '../../../lib/document.js';
import { messageOf } from '../../../lib/errors.js';
import { Allowance } from './condition.js';
import { parseRules } from './parse.js';

/** Refuses rules that could not do what they say. What is checked here beyond their syntax is not checked again. */
export function checkRules(view: View, text: string, namespace: string, isLegacy = false): void {
  const selfGuarded = new Set(
    view.types().flatMap(({ group, kind, authorize }) => (authorize ? `${group}.${kind}` : [])),
  );
  const allowance = new Allowance();
  for (const { kind, condition, place } of parseRules(text, namespace, isLegacy, new Allowance())) {
    if (selfGuarded.has(kind))
      throw errorAt(
        place,
        `the type ${kind} goes by rules of another kind, such as key or service, and not by resource rules`,
      );
    try {
      condition?.check(allowance);
    } catch (error) {
      throw errorAt(place, `invalid condition: ${messageOf(error)}`);
    }
  }
}
