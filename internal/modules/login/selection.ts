// The selectors and the templates of binding rules and namespace rules.
import { hasCode, invalid, orInvalid, quote } from '../../lib/errors.js';
import { compileFilter, type Selectable } from '../../lib/filter/compile.js';
import { selector } from '../../lib/filter/selectors.js';
import type { Identity } from './kind.js';

/** An identity, beside the blank one of its auth method, which has every attribute that the method maps. */
export interface Attributes {
  readonly given: Identity;
  readonly blank: Identity;
}

/** Throws unless the selector and the template use only what such an identity has. Returns the template with a sample filled in. */
export function checkSelection(text: string, template: string, blank: Identity): string {
  if (text) orInvalid('invalid Selector', () => compileFilter(text, selectableOf(blank)));
  return filledIn(template, { given: {}, blank }, () => 'sample');
}

/** A selector that names an attribute which the method no longer has matches nobody. */
export function selects(text: string, { given, blank }: Attributes): boolean {
  try {
    return text === '' || compileFilter(text, selectableOf(blank))(given);
  } catch (error) {
    if (hasCode(error, 'invalid_argument')) return false;
    throw error;
  }
}

export function filledIn(
  template: string,
  { given, blank }: Attributes,
  show = (value: string) => value.toLowerCase(),
): string {
  const values = new Map(
    [...Object.entries(blank), ...Object.entries(given)].flatMap(([group, fields]) =>
      Object.entries(fields).map(([name, value]) => [`${group}.${name}`, value]),
    ),
  );
  return template.replace(/\$\{([^}]*)\}/g, (written, name: string) => {
    const value = values.get(name.trim());
    if (typeof value !== 'string') throw invalid(`${quote(written)} is not a single value that the auth method maps`);
    return show(value);
  });
}

/**
 * A group is a map for `in` and `is empty`, and lacks an absent claim. Any other test takes that claim for an empty
 * one, or `value.team != ""` would select those who have no team.
 */
function selectableOf(blank: Identity): Selectable {
  const typesOf = <T>(fields: Record<string, T>, typeOf: (value: T) => Selectable): Record<string, Selectable> =>
    Object.fromEntries(Object.entries(fields).map(([name, value]) => [name, typeOf(value)]));
  return selector.struct(
    typesOf(blank, (group) =>
      selector.struct(
        typesOf(group, (value) => (typeof value === 'string' ? selector.string : selector.list(selector.string))),
        { isMap: true },
      ),
    ),
  );
}
