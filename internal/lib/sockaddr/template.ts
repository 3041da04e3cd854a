// The part of Go's text/template that address templates use: pipelines, parentheses, variables, if, with and range.
import { invalid, quote } from '../errors.js';
import { suggest } from '../text/suggest.js';

/** `Item` is whatever else the functions return, alone or in lists. */
export type Value<Item> = string | number | boolean | Item | readonly Item[];

/** A function gets the result of the pipeline so far as its last argument. */
export type Functions<Item> = Readonly<Record<string, (...args: Value<Item>[]) => Value<Item>>>;

/** Variables by name. "." is the current value. */
type Scope<Item> = Map<string, Value<Item>>;
type Expression<Item> = (scope: Scope<Item>) => Value<Item>;
type Part<Item> = (scope: Scope<Item>) => string;

const MAX_LENGTH = 4096;
const STRING = /"(?:[^"\\\n]|\\.)*"|`[^`]*`/.source;
/** Captures an action's content. "{{- " and " -}}" also take the white space beside them. */
const ACTION = new RegExp(`(?:\\s*\\{\\{-\\s|\\{\\{)((?:${STRING}|[^"\`])*?)(?:\\s-\\}\\}\\s*|\\}\\})`);
const TOKEN = new RegExp(`${STRING}|:=|[|(),=]|[^\\s|(),:="\`]+|\\S`, 'g');

/** Evaluates a template. An unknown function is an error even in a branch that is not taken. */
export function evaluate<Item>(text: string, functions: Functions<Item>, dot: Value<Item>): string {
  if (text.length > MAX_LENGTH) throw invalid(`a template is at most ${MAX_LENGTH} characters long`);
  const parser = new Parser(text.split(ACTION), functions);
  const whole = parser.parts();
  if (!parser.isDone) throw invalid('there is an {{ end }} or {{ else }} that closes nothing');
  return whole(new Map(['.', '$'].map((name) => [name, dot])));
}

class Parser<Item> {
  /** The tokens of the current action that have not been read. */
  #tokens: string[] = [];

  /** `pieces` alternates between plain text and the content of an action. */
  constructor(
    private readonly pieces: string[],
    private readonly functions: Functions<Item>,
  ) {}

  get isDone(): boolean {
    return this.#tokens.length === 0;
  }

  /** Reads up to the next {{ else }} or {{ end }}, whose tokens are left unread, or to the end of the text. */
  parts(): Part<Item> {
    const parts: Part<Item>[] = [];
    for (;;) {
      const [text = '', action] = this.pieces.splice(0, 2);
      if (text.includes('{{')) throw invalid('a "{{" or a string is never closed');
      parts.push(() => text);
      if (action === undefined) break;
      if (/^\s*\/\*.*\*\/\s*$/s.test(action)) continue;
      this.#tokens = action.match(TOKEN) ?? [];
      if (this.#tokens[0] === 'end' || this.#tokens[0] === 'else') break;
      parts.push(this.#action());
    }
    return (scope) => parts.map((part) => part(scope)).join('');
  }

  #action(): Part<Item> {
    const keyword = ['if', 'with', 'range'].find((each) => this.#accept(each));
    const names = this.#declaration();
    const pipeline = this.#pipeline();
    this.#expectEnd();
    if (keyword) return this.#control(keyword, names, pipeline);
    return (scope) => {
      const value = pipeline(scope);
      for (const name of names) scope.set(name, value);
      return names.length > 0 ? '' : textOf(value);
    };
  }

  #control(keyword: string, names: readonly string[], pipeline: Expression<Item>): Part<Item> {
    const body = this.parts();
    const otherwise = this.#alternative(keyword);
    return (scope) => {
      const value = pipeline(scope);
      if (!isTrue(value)) return otherwise(scope);
      const run = (item: Value<Item>, position: number): string => {
        const inner = new Map(scope).set(names.at(-1) ?? '', item);
        if (names.length > 1) inner.set(names[0] ?? '', position);
        return body(keyword === 'if' ? inner : inner.set('.', item));
      };
      if (keyword !== 'range') return run(value, 0);
      if (!Array.isArray(value)) throw invalid('range takes a list');
      return value.map(run).join('');
    };
  }

  #alternative(keyword: string): Part<Item> {
    let otherwise: Part<Item> = () => '';
    if (this.#accept('else')) {
      // "else if" shares the one {{ end }}.
      if (!this.isDone) return this.#action();
      otherwise = this.parts();
    }
    if (!this.#accept('end')) throw invalid(`{{ ${keyword} }} has no {{ end }}`);
    this.#expectEnd();
    return otherwise;
  }

  #declaration(): string[] {
    const end = this.#tokens.indexOf(':=');
    return this.#tokens.splice(0, end + 1).filter((token) => token.startsWith('$'));
  }

  #pipeline(): Expression<Item> {
    let pipeline = this.#command();
    while (this.#accept('|')) pipeline = this.#command(pipeline);
    return pipeline;
  }

  #command(piped?: Expression<Item>): Expression<Item> {
    const name = this.#tokens[0] ?? '';
    if (!piped && !/^[A-Za-z]/.test(name)) return this.#operand();
    this.#tokens.shift();
    const args: Expression<Item>[] = [];
    while (!this.isDone && !['|', ')'].includes(this.#tokens[0] ?? '')) args.push(this.#operand());
    return this.#call(name, piped ? [...args, piped] : args);
  }

  #operand(): Expression<Item> {
    const token = this.#tokens.shift();
    if (token === undefined) throw invalid('a value is missing');
    if (token === '(') {
      const inner = this.#pipeline();
      if (!this.#accept(')')) throw invalid('a "(" is never closed');
      return inner;
    }
    if (/^(\.|\$\w*)$/.test(token)) return (scope) => scope.get(token) ?? refuse(`${token} has not been set`);
    const literal = literalOf(token);
    return literal === undefined ? this.#call(token, []) : () => literal;
  }

  #call(name: string, args: readonly Expression<Item>[]): Expression<Item> {
    const call = Object.hasOwn(this.functions, name) ? this.functions[name] : undefined;
    if (!call) throw invalid(`unknown function ${quote(name)}${suggest(name, Object.keys(this.functions))}`);
    // A function with a rest parameter has the length 0, and takes any number.
    if (call.length > 0 && call.length !== args.length)
      throw invalid(`${name} takes ${call.length} arguments, counting what is piped into it, and has ${args.length}`);
    return (scope) => call(...args.map((arg) => arg(scope)));
  }

  #accept(token: string): boolean {
    return this.#tokens[0] === token && this.#tokens.shift() !== undefined;
  }

  #expectEnd(): void {
    if (!this.isDone) throw invalid(`unexpected ${quote(this.#tokens[0] ?? '')}`);
  }
}

function literalOf(token: string): string | number | undefined {
  if (/^[+-]?\d+$/.test(token)) return Number(token);
  if (token.startsWith('`')) return token.slice(1, -1);
  if (!token.startsWith('"')) return undefined;
  try {
    return String(JSON.parse(token));
  } catch {
    throw invalid(`${token} has an unknown escape: write \\\\ for a backslash`);
  }
}

export function isTrue<Item>(value: Value<Item>): boolean {
  return Array.isArray(value) ? value.length > 0 : Boolean(value);
}

export function textOf<Item>(value: Value<Item>): string {
  if (typeof value === 'object') throw invalid('text is needed here, not interfaces: add | attr "address"');
  return String(value);
}

function refuse(message: string): never {
  throw invalid(message);
}
