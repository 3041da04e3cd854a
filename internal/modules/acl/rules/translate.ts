import type { Field, Node } from '../../../lib/config/document.js';
import { fieldsOf, NAMED_KINDS, parseDocument } from './parse.js';

/** Legacy rules as a policy's, in HCL. Only the kinds are renamed, so comments and layout stay. */
export function translateRules(given: string): string {
  const text = given.trimStart().startsWith('{') ? asHcl(parseDocument(given)) : given;
  const named = fieldsOf(parseDocument(text)).filter(({ key }) => NAMED_KINDS.includes(key.toLowerCase()));
  let [translated, done] = ['', 0];
  for (const { key, offset } of named) {
    const written = /"(?:[^"\\]|\\.)*"|\w+/y;
    written.lastIndex = offset;
    const quotes = text[offset] === '"' ? '"' : '';
    translated += `${text.slice(done, offset)}${quotes}${key}_prefix${quotes}`;
    done = offset + (written.exec(text)?.[0].length ?? 0);
  }
  return translated + text.slice(done);
}

function asHcl(document: Node): string {
  const word = (key: string): string => (/^[a-z_]+$/i.test(key) ? key : JSON.stringify(key));
  const setting = ({ key, value }: Field): string =>
    value.kind === 'scalar'
      ? `${word(key)} = ${JSON.stringify(value.value)}`
      : `${word(key)} { ${fieldsOf(value).map(setting).join(' ')} }`;
  const blocksOf = ({ key: kind, value }: Field): string[] =>
    fieldsOf(value).map((block) =>
      [`${word(kind)} ${JSON.stringify(block.key)} {`, ...fieldsOf(block.value).map(setting)]
        .join('\n  ')
        .concat('\n}'),
    );
  return fieldsOf(document)
    .flatMap((field) => (field.value.kind === 'scalar' ? setting(field) : blocksOf(field)))
    .join('\n\n');
}
