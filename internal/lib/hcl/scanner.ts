import { errorAt, type Located, type Source } from '../config/document.js';
import { quote } from '../errors.js';

export type Token = Located &
  (
    | { readonly kind: 'word' | 'string' | 'symbol'; readonly text: string }
    | { readonly kind: 'number'; readonly text: string; readonly value: number }
    | { readonly kind: 'end'; readonly text: '' }
  );

const BLANK = /\s+|(?:#|\/\/)[^\n]*/y;
const NUMBER = /-?(?:0[xX][\da-fA-F]+|(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?)/y;
const WORD = /[\p{L}_][\p{L}\p{N}_.-]*/uy;
const SYMBOL = /[{}[\],=]/y;
const COLON = /:/y;
const HEREDOC = /<<(-?)([\p{L}\p{N}_]+)\n/uy;
/** Matches a line that is not blank, and captures its indentation and the rest. */
const LINE = /^([ \t]*)(\S.*)/gm;
const ESCAPE =
  /\\(?:([abfnrtv\\"])|([0-7]{3})|x([\da-fA-F]{2})|u([\da-fA-F]{4})|U(00(?:0[\da-fA-F]|10)[\da-fA-F]{4}))/y;
const LETTER_ESCAPES: Record<string, string> = { a: '\x07', b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v' };

/** Cuts HCL 1 into tokens. Line ends carry no meaning in it. */
export class Scanner {
  #offset = 0;

  constructor(
    private readonly source: Source,
    private readonly isTerraform = false,
  ) {}

  next(): Token {
    this.#skipBlanks();
    const place = this.#here();
    const first = this.source.text[this.#offset];
    if (first === undefined) return { ...place, kind: 'end', text: '' };
    if (first === '"') return { ...place, kind: 'string', text: this.#string() };
    if (first === '<') return { ...place, kind: 'string', text: this.#heredoc() };
    const number = this.#take(NUMBER)?.[0];
    if (number) return { ...place, kind: 'number', text: number, value: numberOf(number) };
    const word = this.#take(WORD)?.[0];
    if (word) return { ...place, kind: 'word', text: word };
    if (this.#take(SYMBOL) || (this.isTerraform && this.#take(COLON))) return { ...place, kind: 'symbol', text: first };
    throw errorAt(place, `unexpected character ${quote(first)}`);
  }

  #skipBlanks(): void {
    for (;;) {
      if (this.#take(BLANK)) continue;
      if (!this.source.text.startsWith('/*', this.#offset)) return;
      const end = this.source.text.indexOf('*/', this.#offset + 2);
      if (end < 0) throw errorAt(this.#here(), 'this comment is never closed');
      this.#offset = end + 2;
    }
  }

  // Between "${" and its "}" all characters are literal, including quotes and line ends.
  #string(): string {
    const start = this.#here();
    const { text } = this.source;
    let result = '';
    let braces = 0;
    for (this.#offset++; ; ) {
      const char = text[this.#offset];
      if (char === undefined || (char === '\n' && braces === 0)) throw errorAt(start, 'this string is never closed');
      if (char === '\\' && braces === 0) {
        result += this.#escape();
        continue;
      }
      if (char === '{' && !this.isTerraform && (braces > 0 || text[this.#offset - 1] === '$')) braces++;
      else if (char === '}' && braces > 0) braces--;
      this.#offset++;
      if (char === '"' && braces === 0) return result;
      result += char;
    }
  }

  #escape(): string {
    const match = this.#take(ESCAPE);
    if (!match) throw errorAt(this.#here(), 'unknown escape in a string: write \\\\ for a backslash');
    const [, letter, octal, ...hex] = match;
    if (letter) return LETTER_ESCAPES[letter] ?? letter;
    return String.fromCodePoint(octal ? Number.parseInt(octal, 8) : Number.parseInt(hex.join(''), 16));
  }

  #heredoc(): string {
    const start = this.#here();
    const [, indented, marker] = this.#take(HEREDOC) ?? [];
    if (!marker) throw errorAt(start, 'a heredoc starts with <<NAME at the end of a line');
    LINE.lastIndex = this.#offset;
    let end = LINE.exec(this.source.text);
    while (end && end[2] !== marker) end = LINE.exec(this.source.text);
    if (!end) throw errorAt(start, `this heredoc is never closed by ${marker.slice(0, 200)}`);
    const body = this.source.text.slice(this.#offset, end.index);
    this.#offset = LINE.lastIndex;
    return indented ? unindent(body, this.isTerraform ? leastIndent(body) : (end[1] ?? '')) : body;
  }

  #take(pattern: RegExp): RegExpExecArray | null {
    pattern.lastIndex = this.#offset;
    const match = pattern.exec(this.source.text);
    if (match) this.#offset = pattern.lastIndex;
    return match;
  }

  #here(): Located {
    return { source: this.source, offset: this.#offset };
  }
}

function numberOf(text: string): number {
  const digits = text.replace('-', '');
  const magnitude = /^0[0-7]+$/.test(digits) ? Number.parseInt(digits, 8) : Number(digits);
  return digits === text ? magnitude : -magnitude;
}

// "<<-" removes the closing marker's indentation, provided that every line has it.
function unindent(body: string, indent: string): string {
  const lines = body.split('\n');
  if (!lines.every((line) => line === '' || line.startsWith(indent))) return body;
  return lines.map((line) => line.slice(indent.length)).join('\n');
}

function leastIndent(body: string): string {
  return (body.match(/^[ \t]*(?=\S)/gm) ?? ['']).reduce((least, each) => (each.length < least.length ? each : least));
}
