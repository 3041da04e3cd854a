// Exact JSON, against the engine's parser, and the tolerant shapes on top of it.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { parseJson, stringifyJson } from '../../internal/lib/json/exact.js';
import { shape } from '../../internal/lib/json/shape.js';
import { decodeText } from '../../internal/lib/text/decode.js';
import { extremes, fuzz, refusalOf } from './harness.js';
import { below, filled, mutateBytes, mutateValue, numbered, textFrom } from './mutators.js';

const { string, boolean, integer, uint64, duration, bytes, list, map, object } = shape;
const BODY = object({ S: string, B: boolean, I: integer, U: uint64, D: duration, V: bytes, L: list(map(string)) });
const SAMPLE = { s: 'é\n', B: true, I: -1, U: 2 ** 60, D: '1h2.5s', V: 'YQ==', L: [{ a: 'b' }] };
const WORDS = [
  '{',
  '}',
  '[',
  ']',
  ',',
  ':',
  '"',
  '"S"',
  '\\u',
  '\\',
  'null',
  '-',
  '1e',
  '0',
  '.',
  '//',
  '\t',
  '12345678901234567890',
];

const decode = (text) => refusalOf(() => BODY(parseJson(text, 'body'), 'body'));
const rounded = (text) => JSON.stringify(JSON.parse(text));

/** Both parsers take the same texts, to the same values. */
function compare(text) {
  const refusal = refusalOf(() => parseJson(text, 'body'));
  if (!refusal) assert.equal(rounded(stringifyJson(parseJson(text, 'body'))), rounded(text));
  else if (!refusal.includes('nested more')) assert.throws(() => JSON.parse(text));
  decode(text);
}

t.test('JSON', async (t) => {
  const text = JSON.stringify(SAMPLE);
  t.equal(decode(text), undefined);
  await fuzz(t, 'JSON texts', 750, textFrom([text], WORDS), compare);
  // The long number takes it through the exact parser.
  const generate = (random) => `[${fc.sample(fc.json(), { seed: below(random, 2 ** 31), numRuns: 1 })}, ${2n ** 64n}]`;
  await fuzz(t, 'generated JSON', 50, generate, compare);
  await fuzz(t, 'JSON values', 250, (random) => JSON.stringify(mutateValue(random, SAMPLE)), compare);
  const encode = (random) => mutateBytes(random, Buffer.from(text, random.pick(['utf8', 'utf16le'])));
  await fuzz(t, 'encodings', 150, encode, (file) => refusalOf(() => compare(decodeText(file))));
  await extremes(
    t,
    [
      ['deep and open', filled('['), /nested more than 64/],
      ['deep and closed', filled('[', 250_000) + filled(']', 250_000), /nested more than 64/],
      ['a long number', `{"U":${filled('9')}}`, /unsigned 64-bit/],
      ['many exact numbers', `{"V":[${filled('12345678901234567890,')}1]}`, /must be a string/],
      ['many keys', `{"L":[{${numbered((n) => `"${n}":"",`)}"":""}]}`, /accepted/],
      ['a long key', `{"${filled('_k')}":1}`, /unknown field/],
      ['a long duration', `{"D":"${filled('1')}"}`, /invalid duration/],
      ['long base64', `{"V":"${filled('A')}===="}`, /base64/],
    ],
    decode,
  );
});
