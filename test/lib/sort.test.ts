import fc from 'fast-check';
import t from 'tap';
import { atOnce, within } from '../../internal/lib/async/steps.js';
import { sorting } from '../../internal/lib/collections/sort.js';

const byKey = (a, b) => a.key - b.key;

t.test('a sort in steps gives what the native one does, and keeps equal items in order', async (t) => {
  const keyOf = [(n) => n, (n) => -n, (n) => (n * 7919) % 31, (n) => (n * 104_729) % 10_007];
  const check = fc.property(fc.integer({ min: 0, max: 9000 }), fc.constantFrom(...keyOf), (length, key) => {
    const items = Array.from({ length }, (_, n) => ({ key: key(n) }));
    const [sorted, expected] = [atOnce(sorting(items, byKey)), items.toSorted(byKey)];
    return sorted.length === length && sorted.every((item, n) => item === expected[n]);
  });
  t.doesNotThrow(() => fc.assert(check, { numRuns: 40 }));
  t.equal(within(8, sorting(Array(20_000).fill({ key: 1 }), byKey)), undefined, 'a long one pauses');
});
