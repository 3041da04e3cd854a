// Ways to spoil a valid sample. Each takes a seeded `random`.

export const BODY_BYTES = 512 * 1024;

export const ODD_NUMBERS = [
  0,
  -1,
  1,
  0.5,
  255,
  65_536,
  2 ** 31,
  2 ** 32,
  2 ** 53 - 1,
  2 ** 53,
  -(2 ** 63),
  1e21,
  1e308,
];
export const ODD_DOUBLES = [...ODD_NUMBERS, Number.NaN, Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY];
export const ODD_TEXTS = [
  ...['', ' ', '*', '.', '..', '/', 'a/b', 'a b', '%', '\\', '"', '(', '\0', '\n', 'é', 'İ', '🙂', '\ud800', '\uffff'],
  ...['__proto__', 'constructor', 'toString', 'default', 'true', 'null', 'NaN', '0', '-1', '1e999', '1ns', '-5s'],
  ...['2562047h', '18446744073709551615', '18446744073709551616', '0000-00-00T00:00:00Z', '9999-12-31T23:59:59Z'],
  ...['00000000-0000-0000-0000-000000000000', 'x'.repeat(300), 'y'.repeat(5000)],
];
const ODD_VALUES = [null, true, false, [], {}, [null], [[]], [{}], [''], { '': '' }, { a: null }];
const ODD_BYTES = [0, 1, 0x3f, 0x7f, 0x80, 0xc0, 0xff];

export const below = (random, limit) => Math.floor(random() * limit);
export const some = (random, most, make) => Array.from({ length: below(random, most + 1) }, make);
export const noise = (random, most) => Buffer.from(some(random, most, () => below(random, 256)));

/** A piece repeated to about `size`. */
export const filled = (piece, size = BODY_BYTES) => piece.repeat(Math.floor(size / piece.length));

/** The same, of pieces that differ by their number. */
export const numbered = (piece, size = BODY_BYTES) =>
  Array.from({ length: Math.floor(size / piece(99_999).length) }, (_, n) => piece(n)).join('');

/** Cuts, repeats and inserts, a few times. `words` are those of the text's language. */
export function mutateText(random, sample, words) {
  let text = sample;
  for (let edits = 1 + below(random, 3); edits > 0; edits--) {
    const start = below(random, text.length + 1);
    const end = start + below(random, 12);
    const piece = text.slice(start, end);
    const word = random.pick(words);
    const replacement = random.pick(['', word, word + piece, random.pick(ODD_TEXTS), piece.repeat(below(random, 80))]);
    text = text.slice(0, start) + replacement + (random() < 0.05 ? '' : text.slice(end));
  }
  return text;
}

/** Half are mutated samples, and half are the language's words in any order. */
export const textFrom = (samples, words) => (random) =>
  random() < 0.5
    ? mutateText(random, random.pick(samples), words)
    : some(random, 12, () => random.pick(words)).join(' ');

export function mutateBytes(random, sample) {
  let bytes = Buffer.from(sample);
  for (let edits = 1 + below(random, 3); edits > 0; edits--) {
    const start = below(random, bytes.length);
    const piece = bytes.subarray(start, start + 1 + (random() < 0.7 ? 0 : below(random, 16)));
    const replacement = random.pick([
      piece.map((byte) => byte ^ (1 << below(random, 8))),
      piece.map(() => random.pick(ODD_BYTES)),
      Buffer.concat([piece, piece]),
      noise(random, 4),
    ]);
    const rest = random() < 0.05 ? [] : [bytes.subarray(start + piece.length)];
    bytes = Buffer.concat([bytes.subarray(0, start), replacement, ...rest]);
  }
  return bytes;
}

/** Changes one place in JSON. It adds no key but an odd text, so a field that a sample lacks is never set. */
export function mutateValue(random, value) {
  const keys = typeof value === 'object' && value !== null ? Object.keys(value) : [];
  if (keys.length === 0 || random() < 0.08) {
    const ofItsType = typeof value === 'number' ? ODD_NUMBERS : ODD_TEXTS;
    return random.pick(random.pick([ofItsType, ofItsType, ofItsType, ODD_NUMBERS, ODD_VALUES]));
  }
  const chosen = random.pick(keys);
  const entries = Object.entries(value).flatMap(([key, inner]) => {
    if (key !== chosen) return [[key, inner]];
    if (random() < 0.8) return [[key, mutateValue(random, inner)]];
    return some(random, 2, () => [random.pick(ODD_TEXTS), inner]);
  });
  return Array.isArray(value) ? entries.map(([, inner]) => inner) : Object.fromEntries(entries);
}

/** A protobuf field that holds these bytes. */
export function nested(number, bytes) {
  const length = [];
  for (let left = bytes.length; length.length === 0 || left > 0; left >>>= 7)
    length.push((left & 127) | (left > 127 ? 128 : 0));
  return Buffer.concat([Buffer.of((number << 3) | 2, ...length), bytes]);
}

/** That field, empty, as often as fits `size`: the most objects that so many bytes can decode to. */
export const emptyFields = (number, size) => Buffer.alloc(size & ~1, Buffer.of((number << 3) | 2, 0));
