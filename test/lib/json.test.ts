import fc from 'fast-check';
import t from 'tap';
import { parseJson, stringifyJson } from '../../internal/lib/json/exact.js';
import { shape } from '../../internal/lib/json/shape.js';

t.test('64-bit integers are exact both ways, and digits in strings stay text', async (t) => {
  const text = '{"a":18446744073709551615,"b":[-9007199254740993,1.5],"c":" 12345678901234567890","__proto__":1}';
  const value = parseJson(text, 'x');
  t.equal(value.a, 18446744073709551615n);
  t.equal(stringifyJson(value), text);
});

t.test('other values are written as JSON.stringify writes them', async (t) => {
  const values = fc.sample(fc.jsonValue(), { numRuns: 300, seed: 1 });
  for (const indent of ['', '    ']) {
    t.strictSame(
      values.map((value) => stringifyJson(value, indent)),
      values.map((value) => JSON.stringify(value, null, indent)),
    );
  }
});

t.test('an error gives the place, and never the text', async (t) => {
  t.throws(() => parseJson('{\n "secret": hunter2}', 'body'), { message: /^body:2:12: invalid JSON: invalid symbol$/ });
  t.throws(() => parseJson('[1,]', 'body'), { message: 'body:1:4' });
  t.throws(() => parseJson('', 'body'), { code: 'invalid_argument' });
  for (const core of ['1', '12345678901234567890', '!']) {
    t.throws(() => parseJson(`${'['.repeat(50_000)}${core}${']'.repeat(50_000)}`, 'body'), {
      message: 'nested more than 64 deep',
    });
  }
});

t.test('shapes match keys in any case or in snake_case, and name what is wrong', async (t) => {
  const decode = shape.object({ LockIndex: shape.uint64, Tags: shape.list(shape.string), Value: shape.bytes });
  t.same(decode({ lock_index: 3, TAGS: ['a'], value: 'aGk=' }, 'b'), {
    LockIndex: 3n,
    Tags: ['a'],
    Value: Buffer.from('hi'),
  });
  t.same(decode({ Tags: null }, 'b'), { LockIndex: 0n, Tags: [], Value: Buffer.alloc(0) });
  for (const [json, message] of [
    [{ Tagz: [] }, 'b: unknown field "Tagz" (did you mean "Tags"?)'],
    [{ constructor: 1 }, 'unknown field "constructor"'],
    [{ Tags: ['a', 1] }, 'b.Tags[1] must be a string'],
    [{ Tags: ['\ud800'] }, 'b.Tags[0] must be valid Unicode'],
    [{ LockIndex: 2n ** 64n }, 'b.LockIndex must be an unsigned 64-bit integer'],
    [{ LockIndex: 1.5 }, 'b.LockIndex must be an unsigned 64-bit integer'],
    [{ Value: 'aGk' }, 'b.Value: not valid base64'],
    [[], 'b must be an object'],
  ]) {
    t.throws(() => decode(json, 'b'), { code: 'invalid_argument', message });
  }
});
