import { invalid, quote } from '../errors.js';

type Operator = 'equals' | 'contains' | 'empty' | 'matches';

export interface Match {
  readonly kind: 'match';
  readonly selector: readonly string[];
  readonly operator: Operator;
  /** On a list, a negated operator is true if it is true for any item. */
  readonly negated: boolean;
  readonly value: string;
  readonly offset: number;
}

export type Expression =
  | Match
  | { readonly kind: 'not'; readonly operand: Expression }
  | { readonly kind: 'and' | 'or'; readonly operands: readonly Expression[] };

const MAX_LENGTH = 16_384;
const MAX_DEPTH = 64;
const SPACE = /\s/;
const NAME = /[A-Za-z][\w/]*/y;
const PART = /\.([A-Za-z][\w/]*|\d+)/y;
const NUMBER = /-?\d+(?:\.\d+)?(?![\w.])/y;
const RAW_STRING = /`([^`]*)`/y;
const STRING = /"(?:[^"\\]|\\.)*"/y;

/** A selector, a value, or a bare word that may turn out to be either. */
interface Operand {
  readonly selector?: readonly string[];
  readonly value: string;
  readonly offset: number;
}

/** Parses Consul's filter language. */
export function parseFilter(text: string): Expression {
  if (text.length > MAX_LENGTH) throw invalid(`filter: longer than ${MAX_LENGTH} characters`);
  return new Parser(text).whole();
}

export function filterError(offset: number, message: string): Error {
  return invalid(`filter, at position ${offset + 1}: ${message}`);
}

class Parser {
  #offset = 0;

  constructor(private readonly text: string) {}

  whole(): Expression {
    const expression = this.#or(0);
    if (this.#skip() < this.text.length) throw this.#expected('"and", "or" or the end');
    return expression;
  }

  #or(depth: number): Expression {
    return this.#joined('or', () => this.#joined('and', () => this.#unary(depth)));
  }

  #joined(kind: 'and' | 'or', operand: () => Expression): Expression {
    const first = operand();
    const operands = [first];
    while (this.#accept(kind)) operands.push(operand());
    return operands.length === 1 ? first : { kind, operands };
  }

  #unary(depth: number): Expression {
    if (depth > MAX_DEPTH) throw filterError(this.#offset, `nested more than ${MAX_DEPTH} deep`);
    if (this.#accept('not')) return { kind: 'not', operand: this.#unary(depth + 1) };
    if (!this.#accept('(')) return this.#match();
    const inner = this.#or(depth + 1);
    if (!this.#accept(')')) throw this.#expected('")"');
    return inner;
  }

  #match(): Expression {
    const left = this.#operand();
    if (this.#accept('==')) return match(left, 'equals', this.#operand().value, false);
    if (this.#accept('!=')) return match(left, 'equals', this.#operand().value, true);
    if (this.#accept('is')) {
      const negated = this.#accept('not');
      if (!this.#accept('empty')) throw this.#expected('"empty"');
      return match(left, 'empty', '', negated);
    }
    const negated = this.#accept('not');
    if (this.#accept('in')) return match(this.#operand(), 'contains', left.value, negated);
    if (this.#accept('contains')) return match(left, 'contains', this.#operand().value, negated);
    if (this.#accept('matches')) return match(left, 'matches', this.#operand().value, negated);
    throw this.#expected('an operator: ==, !=, is empty, in, contains or matches');
  }

  #operand(): Operand {
    const offset = this.#skip();
    const literal = this.#string() ?? this.#take(NUMBER)?.[0];
    if (literal !== undefined) return { value: literal, offset };
    const name = this.#take(NAME)?.[0];
    if (!name) throw this.#expected('a selector or a value');
    const selector = [name];
    for (let part = this.#part(); part !== undefined; part = this.#part()) selector.push(part);
    return { selector, value: selector.join('.'), offset };
  }

  #part(): string | undefined {
    if (this.text[this.#offset] !== '[') return this.#take(PART)?.[1];
    this.#offset++;
    this.#skip();
    const key = this.#string();
    if (key === undefined) throw this.#expected('a quoted key');
    if (!this.#accept(']')) throw this.#expected('"]"');
    return key;
  }

  #string(): string | undefined {
    const offset = this.#offset;
    const quoted = this.#take(STRING)?.[0];
    if (quoted === undefined) return this.#take(RAW_STRING)?.[1];
    try {
      return JSON.parse(quoted);
    } catch {
      throw filterError(offset, 'unknown escape in a string: write \\\\ for a backslash, or use backquotes');
    }
  }

  #accept(token: string): boolean {
    const end = this.#skip() + token.length;
    if (!this.text.startsWith(token, this.#offset)) return false;
    const runsOn = /^\w/.test(token) && /[\w./]/.test(this.text[end] ?? '');
    if (runsOn) return false;
    this.#offset = end;
    return true;
  }

  #skip(): number {
    while (SPACE.test(this.text[this.#offset] ?? '')) this.#offset++;
    return this.#offset;
  }

  #take(pattern: RegExp): RegExpExecArray | null {
    pattern.lastIndex = this.#offset;
    const found = pattern.exec(this.text);
    if (found) this.#offset = pattern.lastIndex;
    return found;
  }

  #expected(what: string): Error {
    return filterError(this.#offset, `expected ${what}`);
  }
}

function match(
  { selector, offset, value: written }: Operand,
  operator: Operator,
  value: string,
  negated: boolean,
): Expression {
  if (!selector) throw filterError(offset, `expected a selector, found the value ${quote(written)}`);
  return { kind: 'match', selector, operator, negated, value, offset };
}
