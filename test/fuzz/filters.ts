// Filters: parsed, compiled and evaluated.
import t from 'tap';
import { compileFilter } from '../../internal/lib/filter/compile.js';
import { selector } from '../../internal/lib/filter/selectors.js';
import { extremes, fuzz, refusalOf } from './harness.js';
import { filled, mutateText, textFrom } from './mutators.js';

const { string, number, boolean, list, map, struct } = selector;
const ROW = struct({
  S: string,
  N: number,
  B: boolean,
  L: list(string),
  M: map(string),
  C: list(struct({ S: string })),
});
const ROWS = [{}, { S: `${'a'.repeat(2000)}!`, N: 2n ** 63n, B: true, L: ['a', null], M: { a: 'b' }, C: [{}, null] }];
const WORDS = [
  ...['S', 'N', 'B', 'L', 'M.a', 'M["__proto__"]', 'C.S', '(', ')', '[', ']', '.', '"', '`', '\\', '"a"', '-1.5', '0'],
  ...['and', 'or', 'not', 'in', 'is', 'empty', 'contains', 'matches', '==', '!='],
];
const SAMPLES = [
  'S == "a" and not (N != 9223372036854775808 or B == true)',
  '"a" in L or M["a"] is not empty or C.S not matches `^(a+)+$` or M contains a',
];
const PATTERN_WORDS = [
  '(',
  ')',
  '(?i)',
  '(?P<n>',
  '[',
  '[^',
  ']',
  '*',
  '+?',
  '{9}',
  '{2,',
  '|',
  '\\pL',
  '\\x{',
  '\\Q',
  '\\b',
];
const LONGEST = 16_000;

const evaluate = (text) => refusalOf(() => ROWS.filter(compileFilter(text, ROW)));
const matching = (pattern) => `S matches \`${pattern}\``;
const many = (term) => `${filled(`${term} or `, LONGEST)}B == true`;

t.test('filters', async (t) => {
  t.strictSame(SAMPLES.map(evaluate), [undefined, undefined]);
  await fuzz(t, 'filters', 750, textFrom(SAMPLES, WORDS), evaluate);
  const pattern = (random) => matching(mutateText(random, '^(a|b[c-e]{2,3})*\\d?$', PATTERN_WORDS));
  await fuzz(t, 'regular expressions', 100, pattern, evaluate);
  await extremes(
    t,
    [
      ['too long', filled('S == a or '), /longer than 16384/],
      ['deep', filled('(', LONGEST), /nested more than 64/],
      ['many terms', many('S == b'), /accepted/],
      ['a deep pattern', matching(`${filled('(', 1000)}${filled(')', 1000)}`), /./],
      ['a pattern that repeats', matching(filled('\\pL{1000}', 2000)), /too long|too much/],
      ['one that repeats a long group', matching(`(${filled('a?', 2000)}){1000}`), /too (long|large|much)/],
      ['one that folds every letter', many(matching(`(?i)${filled('[B-\\x{1e900}]', 2000)}`)), /./],
      ['many large patterns', many(matching('(a?){400}b')), /more than 250 ms/],
    ],
    evaluate,
  );
});
