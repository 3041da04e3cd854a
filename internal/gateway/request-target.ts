import { invalid } from '../lib/errors.js';
import { hasControlCharacter } from '../resource/naming.js';

/** The first value of each query parameter. */
export type Query = ReadonlyMap<string, string>;

export interface RequestTarget {
  readonly rawPath: string;
  /** Decoded once, and never tidied: "//", "." and ".." are ordinary parts of a key. */
  readonly path: string;
  readonly query: Query;
}

const NO_QUERY: Query = new Map();
const NEEDS_CARE = /[%#\x80-\xff]/;

export function parseTarget(url: string): RequestTarget {
  // A request through a proxy names the scheme and host too.
  const target = url.startsWith('/') ? url : url.replace(/^https?:\/\/[^/?]*/i, '');
  const mark = target.indexOf('?');
  const sent = mark < 0 ? target : target.slice(0, mark);
  const query = mark < 0 ? NO_QUERY : parseQuery(target.slice(mark + 1));
  if (!NEEDS_CARE.test(sent)) return { rawPath: sent, path: sent, query };
  const rawPath = escapeRawBytes(sent);
  const path = decode(rawPath, 'path');
  if (hasControlCharacter(path)) throw invalid('the path holds a control character');
  return { rawPath, path, query };
}

// A parameter that cannot be read is an error. Dropping it, were it ?cas, would turn a guarded write into a blind one.
function parseQuery(text: string): Query {
  const query = new Map<string, string>();
  for (const pair of escapeRawBytes(text).replaceAll('+', ' ').split('&')) {
    const equals = pair.includes('=') ? pair.indexOf('=') : pair.length;
    const name = decode(pair.slice(0, equals), 'query');
    if (!query.has(name)) query.set(name, decode(pair.slice(equals + 1), 'query'));
  }
  return query;
}

// Node.js hands over unescaped UTF-8 one byte to a character. A "#" that reaches a server is data.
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
