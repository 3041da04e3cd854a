// JavaScript compares strings by UTF-16 code unit. That differs from UTF-8 byte order in one way: surrogates sort below
// U+E000..U+FFFF instead of above. Swapping the two blocks makes `<` follow byte order, and preserves prefixes.
const AFFECTED = /[\ud800-\uffff]/;
const EACH_AFFECTED = /[\ud800-\uffff]/g;

/** A string whose native order is the UTF-8 byte order of `text`. For nearly all text, it is the text itself. */
export function toSortable(text: string): string {
  return AFFECTED.test(text) ? shift(text, (unit) => (unit < 0xe000 ? unit + 0x2000 : unit - 0x800)) : text;
}

/** The inverse of `toSortable`. */
export function fromSortable(text: string): string {
  return AFFECTED.test(text) ? shift(text, (unit) => (unit >= 0xf800 ? unit - 0x2000 : unit + 0x800)) : text;
}

export function compareNative(a: string, b: string): number {
  if (a < b) return -1;
  return a === b ? 0 : 1;
}

function shift(text: string, move: (unit: number) => number): string {
  return text.replace(EACH_AFFECTED, (unit) => String.fromCharCode(move(unit.charCodeAt(0))));
}
