import { invalid, type PraetorError } from '../errors.js';
import { positionAt } from '../text/decode.js';

/** A named text, for errors that point into it. */
export interface Source {
  readonly name: string;
  readonly text: string;
}

export interface Located {
  readonly source: Source;
  readonly offset: number;
}

/** The result of parsing HCL or JSON: values with their positions in the source. */
export type Node = Located &
  (
    | { readonly kind: 'scalar'; readonly value: string | number | boolean | null }
    | { readonly kind: 'list'; readonly items: readonly Node[] }
    | { readonly kind: 'object'; readonly fields: readonly Field[] }
  );

/** A key may occur more than once in an object: that is how HCL repeats a block. */
export interface Field extends Located {
  readonly key: string;
  readonly value: Node;
}

/** Lists and objects may be nested this deep. */
export const MAX_DEPTH = 64;

/** "file:line:column", or only the name of a source with no text, such as a flag. */
export function where({ source, offset }: Located): string {
  if (source.text === '') return source.name;
  const { line, column } = positionAt(source.text, offset);
  return `${source.name}:${line}:${column}`;
}

export function errorAt(place: Located, message: string): PraetorError {
  return invalid(`${where(place)}: ${message}`);
}
