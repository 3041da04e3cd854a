import { invalid } from '../lib/errors.js';
import { hasControlCharacter } from '../resource/naming.js';

const NO_VALUES: readonly string[] = [];

/** The first value of each query parameter. */
export class Query extends Map<string, string> {
  #repeats: Map<string, string[]> | undefined;

  add(name: string, value: string): void {
    if (!this.has(name)) return void this.set(name, value);
    this.#repeats ??= new Map();
    if (!this.#repeats.get(name)?.push(value)) this.#repeats.set(name, [value]);
  }

  /** Returns a copy in which each of these parameters has the given value. */
  with(replaced: Readonly<Record<string, string>>): Query {
    const copy = new Query(Object.entries(replaced));
    for (const name of this.keys()) if (!copy.has(name)) for (const value of this.all(name)) copy.add(name, value);
    return copy;
  }

  all(name: string): readonly string[] {
    const first = this.get(name);
    return first === undefined ? NO_VALUES : [first, ...(this.#repeats?.get(name) ?? NO_VALUES)];
  }
}

export interface RequestTarget {
  readonly rawPath: string;
  /** Percent-decoded once, and never normalized: "//", "." and ".." are ordinary parts of a key. */
  readonly path: string;
  /** What follows the "?", in ASCII. */
  readonly search: string;
  readonly query: Query;
}

const NO_QUERY = new Query();
/** Stands in for a target that `parseTarget` refuses. The real text is not logged, because it may hold a token. */
export const UNREADABLE: RequestTarget = { rawPath: '', path: '<unreadable>', search: '', query: NO_QUERY };
const NEEDS_CARE = /[%#\x80-\xff]/;

export function parseTarget(url: string): RequestTarget {
  // A request through a proxy names the scheme and host too.
  const target = url.startsWith('/') ? url : url.replace(/^https?:\/\/[^/?]*/i, '');
  const mark = target.indexOf('?');
  const sent = mark < 0 ? target : target.slice(0, mark);
  const search = mark < 0 ? '' : escapeRawBytes(target.slice(mark + 1));
  const query = search === '' ? NO_QUERY : parseQuery(search);
  if (!NEEDS_CARE.test(sent)) return { rawPath: sent, path: sent, search, query };
  const rawPath = escapeRawBytes(sent);
  const path = decode(rawPath, 'path');
  if (hasControlCharacter(path)) throw invalid('the path holds a control character');
  return { rawPath, path, search, query };
}

// A parameter that cannot be read is an error. Dropping it, were it ?cas, would turn a guarded write into a blind one.
function parseQuery(text: string): Query {
  const query = new Query();
  for (const pair of text.replaceAll('+', ' ').split('&')) {
    const equals = pair.includes('=') ? pair.indexOf('=') : pair.length;
    query.add(decode(pair.slice(0, equals), 'query'), decode(pair.slice(equals + 1), 'query'));
  }
  return query;
}

// Node.js delivers unescaped UTF-8 as one character for each byte. A "#" that reaches a server is data, not a fragment.
function escapeRawBytes(text: string): string {
  return text.replace(/[#\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
}

function decode(text: string, where: string): string {
  try {
    return text.includes('%') ? decodeURIComponent(text) : text;
  } catch {
    throw invalid(`the ${where} holds a broken percent-escape, or one that is not UTF-8`);
  }
}
