import * as jsonc from 'jsonc-parser';
import { errorAt, type Field, MAX_DEPTH, type Node, type Source } from '../config/document.js';

const STRICT = { disallowComments: true, allowTrailingComma: false };

/** Parses JSON into values that know their place. An error gives the line and column. */
export function parseJsonDocument(source: Source): Node {
  checkSyntax(source);
  const root = jsonc.parseTree(source.text, [], STRICT);
  if (!root) throw errorAt({ source, offset: 0 }, 'value expected');
  return convert(root, source);
}

/** Throws at the first fault. That includes deep nesting, before it can overflow the stack. */
export function checkSyntax(source: Source): void {
  let depth = 0;
  const enter = (offset: number): void => {
    if (++depth > MAX_DEPTH) throw errorAt({ source, offset }, `nested more than ${MAX_DEPTH} deep`);
  };
  const leave = (): void => {
    depth--;
  };
  const onError = (code: jsonc.ParseErrorCode, offset: number): void => {
    const words = jsonc.printParseErrorCode(code).replace(/(?<=[a-z])[A-Z]/g, ' $&');
    throw errorAt({ source, offset }, `invalid JSON: ${words.toLowerCase()}`);
  };
  const visitor = { onObjectBegin: enter, onArrayBegin: enter, onObjectEnd: leave, onArrayEnd: leave, onError };
  jsonc.visit(source.text, visitor, STRICT);
}

function convert({ type, offset, value, children = [] }: jsonc.Node, source: Source): Node {
  if (type === 'array') return { kind: 'list', items: children.map((item) => convert(item, source)), source, offset };
  if (type !== 'object') return { kind: 'scalar', value, source, offset };
  const fields = children.flatMap(({ children: [key, content] = [] }): Field[] =>
    key && content ? [{ key: key.value, value: convert(content, source), source, offset: key.offset }] : [],
  );
  return { kind: 'object', fields, source, offset };
}
