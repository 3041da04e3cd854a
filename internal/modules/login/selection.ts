// The selectors and the templates of binding rules and namespace rules.
import { hasCode, invalid, orInvalid, quote } from '../../lib/errors.js';
import { compileFilter, type Selectable } from '../../lib/filter/compile.js';
import { selector } from '../../lib/filter/selectors.js';
import type { Identity } from './kind.js';

/** Throws unless the selector and the template use only what such an identity has. Returns the template with a sample filled in. */
export function checkSelection(text: string, template: string, blank: Identity): string {
  if (text) orInvalid('invalid Selector', () => compileFilter(text, selectableOf(blank)));
  return filledIn(template, blank, () => 'sample');
}

/** A selector that names an attribute which the method no longer has matches nobody. */
export function selects(text: string, identity: Identity): boolean {
  try {
    return text === '' || compileFilter(text, selectableOf(identity))(identity);
  } catch (error) {
    if (hasCode(error, 'invalid_argument')) return false;
    throw error;
  }
}

export function filledIn(template: string, identity: Identity, show = (value: string) => value.toLowerCase()): string {
  const values = new Map(
    Object.entries(identity).flatMap(([group, fields]) =>
      Object.entries(fields).map(([name, value]) => [`${group}.${name}`, value]),
    ),
  );
  return template.replace(/\$\{([^}]*)\}/g, (written, name: string) => {
    const value = values.get(name.trim());
    if (typeof value !== 'string') throw invalid(`${quote(written)} is not a single value that the auth method maps`);
    return show(value);
  });
}

function selectableOf(identity: Identity): Selectable {
  const structOf = <T>(fields: Record<string, T>, typeOf: (value: T) => Selectable): Selectable =>
    selector.struct(Object.fromEntries(Object.entries(fields).map(([name, value]) => [name, typeOf(value)])));
  return structOf(identity, (group) =>
    structOf(group, (value) => (typeof value === 'string' ? selector.string : selector.list(selector.string))),
  );
}
