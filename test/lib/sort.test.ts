import fc from 'fast-check';
import t from 'tap';
import { atOnce, within } from '../../internal/lib/async/steps.js';
import { shuffled } from '../../internal/lib/collections/shuffle.js';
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

t.test('a few items are drawn from a long list without repeats, after those that keep their places', async (t) => {
  const items = Array.from({ length: 2000 }, (_, n) => n);
  const draws = Array.from({ length: 1000 }, () => shuffled(items, 100, 2));
  t.ok(draws.every((drawn) => new Set(drawn).size === 100 && drawn[0] === 0 && drawn[1] === 1));
  t.equal(new Set(draws.flat()).size, items.length, 'any item may be drawn');
});
