import { errorAt, type Field, MAX_DEPTH, type Node, type Source } from '../config/document.js';
import { quote } from '../errors.js';
import { parseJsonDocument } from '../json/document.js';
import { Scanner, type Token } from './scanner.js';

/** Parses HCL 1. A labelled block, `a "b" { … }`, reads as `a { b { … } }`. */
export function parseHcl(source: Source, { allowsNull = false } = {}): Node {
  return new Parser(source, false, allowsNull).file();
}

/** HCL 1 has two syntaxes: a text that starts with "{" is JSON. */
export function parseHclOrJson(source: Source, options?: { allowsNull?: boolean }): Node {
  return source.text.trimStart().startsWith('{') ? parseJsonDocument(source) : parseHcl(source, options);
}

/** Parses one of Terraform's variable files. Beside HCL 1, those have null, a colon for "=", and "$${" for "${". */
export function parseVariables(source: Source): Node {
  return new Parser(source, true, true).file();
}

class Parser {
  readonly #scanner: Scanner;
  #token: Token;

  constructor(
    source: Source,
    private readonly isTerraform: boolean,
    private readonly allowsNull: boolean,
  ) {
    this.#scanner = new Scanner(source, isTerraform);
    this.#token = this.#scanner.next();
  }

  file(): Node {
    const fields: Field[] = [];
    const { source } = this.#token;
    while (this.#token.kind !== 'end') fields.push(this.#field(0));
    const names = new Set<string>();
    const twin = this.isTerraform && fields.find(({ key }) => names.size === names.add(key).size);
    if (twin) throw errorAt(twin, `the variable ${quote(twin.key)} is set twice`);
    return { kind: 'object', fields, source, offset: 0 };
  }

  #field(depth: number): Field {
    const token = this.#token;
    const { source, offset } = token;
    if (!this.#atKey() && !(this.isTerraform && token.kind === 'number')) throw this.#unexpected('a key');
    const key = this.isTerraform && token.kind !== 'word' ? String(terraformScalarOf(token)) : token.text;
    this.#advance();
    const value = this.#accept('=') || this.#accept(':') ? this.#value(depth) : this.#block(depth);
    this.#accept(',');
    return { key, value, source, offset };
  }

  #block(depth: number): Node {
    const { source, offset, text: key } = this.#token;
    if (this.#at('{')) return this.#value(depth);
    if (!this.#atKey()) throw this.#unexpected('"=" or "{"');
    this.#checkDepth(depth);
    this.#advance();
    return { kind: 'object', fields: [{ key, value: this.#block(depth + 1), source, offset }], source, offset };
  }

  #value(depth: number): Node {
    const token = this.#token;
    const { source, offset } = token;
    this.#checkDepth(depth);
    if (this.#accept('{')) {
      const all = this.#until('}', token, () => this.#field(depth + 1));
      // For Terraform the last of a key wins, and no block is repeated.
      const fields = this.isTerraform ? [...new Map(all.map((field) => [field.key, field])).values()] : all;
      return { kind: 'object', fields, source, offset };
    }
    if (this.#accept('[')) {
      return { kind: 'list', items: this.#until(']', token, () => this.#item(depth + 1)), source, offset };
    }
    const isNull = this.allowsNull && token.kind === 'word' && token.text === 'null';
    const value = isNull ? null : (this.isTerraform ? terraformScalarOf : scalarOf)(token);
    if (value === undefined) throw this.#unexpected('a value (text goes in double quotes)');
    this.#advance();
    return { kind: 'scalar', value, source, offset };
  }

  #item(depth: number): Node {
    const item = this.#value(depth);
    if (!this.#accept(',') && !this.#at(']') && this.#token.kind !== 'end') throw this.#unexpected('"," or "]"');
    return item;
  }

  #until<T>(closing: string, opening: Token, parse: () => T): T[] {
    const parsed: T[] = [];
    while (!this.#accept(closing)) {
      if (this.#token.kind === 'end') throw errorAt(opening, `this "${opening.text}" is never closed`);
      parsed.push(parse());
    }
    return parsed;
  }

  #checkDepth(depth: number): void {
    if (depth >= MAX_DEPTH) throw errorAt(this.#token, `nested more than ${MAX_DEPTH} deep`);
  }

  #atKey(): boolean {
    return this.#token.kind === 'word' || this.#token.kind === 'string';
  }

  #at(symbol: string): boolean {
    return this.#token.kind === 'symbol' && this.#token.text === symbol;
  }

  #accept(symbol: string): boolean {
    const found = this.#at(symbol);
    if (found) this.#advance();
    return found;
  }

  #advance(): void {
    this.#token = this.#scanner.next();
  }

  #unexpected(wanted: string): Error {
    const found = this.#token.kind === 'end' ? 'the end of the text' : describe(this.#token);
    return errorAt(this.#token, `expected ${wanted}, found ${found}`);
  }
}

// A misplaced word or string may be a secret, so only symbols are quoted back.
function describe(token: Token): string {
  return token.kind === 'symbol' ? quote(token.text) : `a ${token.kind}`;
}

function scalarOf(token: Token): string | number | boolean | undefined {
  if (token.kind === 'number') return token.value;
  if (token.kind === 'string') return token.text;
  if (token.kind === 'word' && (token.text === 'true' || token.text === 'false')) return token.text === 'true';
  return undefined;
}

function terraformScalarOf(token: Token): string | number | boolean | undefined {
  if (token.kind === 'string') {
    if (/(?<!\$)\$\{|(?<!%)%\{/.test(token.text))
      throw errorAt(token, 'templates are not evaluated: double the "$" or "%" to keep it as text');
    return token.text.replace(/([$%])\1\{/g, '$1{');
  }
  if (token.kind !== 'number') return scalarOf(token);
  // A leading zero does not make it octal.
  const value = Number(token.text);
  if (digitsOf(token.text) !== digitsOf(String(value)))
    throw errorAt(token, 'this number cannot be kept exactly: put it in quotes');
  return value;
}

function digitsOf(number: string): string {
  return /[1-9](?:\d*[1-9])?/.exec(number.replace(/[eE].*|\./g, ''))?.[0] ?? '';
}
