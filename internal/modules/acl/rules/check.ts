import type { View } from '../../../../sdk/authoring.js';
import { errorAt } from '../../../lib/config/document.js';
import { messageOf, quote } from '../../../lib/errors.js';
import { Allowance } from './condition.js';
import { parseRules } from './parse.js';

/** Refuses new rules that could not work as written. Stored rules are only parsed, and are not checked again. */
export function checkRules(view: View, text: string, namespace: string, isLegacy = false): void {
  const known = view.types();
  const allowance = new Allowance();
  for (const { kind, name, scope, condition, place } of parseRules(text, namespace, isLegacy, new Allowance())) {
    const types = known.filter((type) => kind === `${type.group}.${type.kind}` || kind === `${type.group}.*`);
    if (types.length > 0 && types.every(({ authorize }) => authorize))
      throw errorAt(place, `${kind} goes by rules of another kind, such as key or service, and not by resource rules`);
    const label = kind === 'namespace' ? name : scope.name;
    if (!/^[a-z\d-]*$/.test(label))
      throw errorAt(
        place,
        `no namespace can be named like ${quote(label)}: for all of them, write namespace_prefix ""`,
      );
    try {
      condition?.check(allowance);
    } catch (error) {
      throw errorAt(place, `invalid condition: ${messageOf(error)}`);
    }
  }
}
