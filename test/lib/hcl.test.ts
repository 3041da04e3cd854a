import fc from 'fast-check';
import t from 'tap';
import { parseHcl } from '../../internal/lib/hcl/parse.js';

function plain(node) {
  if (node.kind === 'scalar') return node.value;
  return node.kind === 'list' ? node.items.map(plain) : node.fields.map(({ key, value }) => ({ [key]: plain(value) }));
}
const parse = (text) => plain(parseHcl({ name: 'f.hcl', text }));

t.test('values', async (t) => {
  const value = (text) => parse(`a = ${text}`)[0].a;
  t.strictSame(value('[1, -2.5, 1e3, 0x1F, 010, true, false, "x", [], {},]'), [
    1,
    -2.5,
    1000,
    31,
    8,
    true,
    false,
    'x',
    [],
    [],
  ]);
  t.equal(value(String.raw`"q\" b\\ \n\t \u00e9 \U0001F642 \101 \x42"`), 'q" b\\ \n\t é 🙂 A B');
  // biome-ignore lint/suspicious/noTemplateCurlyInString: it is HCL's syntax
  t.equal(value('"${file("x")} # y"'), '${file("x")} # y');
  t.equal(value('<<EOT\none\n  two\nEOT\n'), 'one\n  two\n');
  t.equal(value('<<-EOT\n    one\n      two\n    EOT'), 'one\n  two\n');
});

t.test('blocks may have labels and quoted keys, repeat, and share a line', async (t) => {
  t.strictSame(parse('key "a/" "b" { p = 1 } "x y" { } key { q = 2, r = 3 } # c\n// d\n/* e */'), [
    { key: [{ 'a/': [{ b: [{ p: 1 }] }] }] },
    { 'x y': [] },
    { key: [{ q: 2 }, { r: 3 }] },
  ]);
});

t.test('an error gives file, line and column', async (t) => {
  for (const [text, message] of [
    ['a = 1\nb {\n  c = 2\n', 'f.hcl:2:3: this "{" is never closed'],
    ['a = "x\nb = 1', 'f.hcl:1:5: this string is never closed'],
    ['a = secret', 'f.hcl:1:5: expected a value (text goes in double quotes), found a word'],
    ['a = [1 2]', 'f.hcl:1:8: expected "," or "]", found a number'],
    ['\n\na : 1', 'f.hcl:3:3: unexpected character ":"'],
    ['a = "C:\\dir"', 'f.hcl:1:8: unknown escape'],
    ['a = <<EOT\nx', 'never closed by EOT'],
    ['/* x', 'f.hcl:1:1: this comment is never closed'],
    [`a = ${'['.repeat(100_000)}`, 'nested more than 64 deep'],
    ['a '.repeat(100_000), 'nested more than 64 deep'],
  ]) {
    t.throws(() => parse(text), { code: 'invalid_argument', message });
  }
});

t.test('any text parses or gets such an error', async (t) => {
  const piece = fc.constantFrom(...'a "b" = { } [ ] , 1 - . <<E E \n " \\ $ /* */ # true'.split(' '), ' ');
  const faults = fc.sample(fc.array(piece, { maxLength: 14 }), { numRuns: 5000, seed: 1 }).flatMap((pieces) => {
    try {
      parse(pieces.join(''));
      return [];
    } catch (error) {
      return /^f\.hcl:\d+:\d+: /.test(error.message) ? [] : [pieces.join('')];
    }
  });
  t.strictSame(faults, []);
});
