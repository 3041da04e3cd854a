import fc from 'fast-check';
import t from 'tap';
import { PrefixListeners } from '../../internal/lib/collections/prefix-listeners.js';
import { compareNative, fromSortable, toSortable } from '../../internal/lib/text/byte-order.js';

const word = (...letters) => fc.string({ unit: fc.constantFrom(...letters), maxLength: 5 });

t.test('sortable strings are in UTF-8 byte order, and convert back', async (t) => {
  const text = word('a', 'é', '\ud7ff', '\ue000', '\uffff', '🙂', '\u{10000}', '\u{10ffff}');
  const holds = (a, b) =>
    compareNative(toSortable(a), toSortable(b)) === Buffer.compare(Buffer.from(a), Buffer.from(b)) &&
    fromSortable(toSortable(a)) === a;
  t.equal(fc.check(fc.property(text, text, holds), { seed: 1, numRuns: 2000 }).counterexample, null);
});

t.test('exactly the listeners of a key and of its prefixes are found', async (t) => {
  const text = word('a', 'b', '/');
  const holds = (entries, key) => {
    const listeners = new PrefixListeners();
    for (const entry of entries) listeners.add(entry.key, entry.exact, entry);
    for (const entry of entries.filter(({ removed }) => removed)) listeners.remove(entry.key, entry.exact, entry);
    const found = new Set();
    listeners.collect(key, found);
    return entries.every(
      (entry) => found.has(entry) === (!entry.removed && (entry.exact ? key === entry.key : key.startsWith(entry.key))),
    );
  };
  const entries = fc.array(fc.record({ key: text, exact: fc.boolean(), removed: fc.boolean() }), {
    maxLength: 40,
    size: 'max',
  });
  t.equal(fc.check(fc.property(entries, text, holds), { seed: 1, numRuns: 1000 }).counterexample, null);
});
