// The values that a provider's settings take from elsewhere.
import { invalid } from '../lib/errors.js';

export type Reference =
  | { readonly from: 'env' | 'key'; readonly name: string }
  | { readonly from: 'vault'; readonly name: string; readonly fields: readonly string[] };

const QUOTED = '(?:"([^"]*)"|`([^`]*)`)';
const [OPEN, CLOSE] = ['\\{\\{-?\\s*', '\\s*-?\\}\\}'];
const PLAIN = new RegExp(`^${OPEN}(env|key)\\s+${QUOTED}${CLOSE}`);
const SECRET = new RegExp(
  `^${OPEN}with\\s+secret\\s+${QUOTED}${CLOSE}\\s*${OPEN}\\.Data((?:\\.[\\w-]+)+)${CLOSE}\\s*${OPEN}end${CLOSE}`,
);

/** A text's own pieces, and the references between them. Its error quotes nothing: the text may be a secret. */
export function parseTemplate(text: string): (string | Reference)[] {
  const parts: (string | Reference)[] = [];
  let rest = text;
  for (let start = rest.indexOf('{{'); start >= 0; start = rest.indexOf('{{')) {
    parts.push(rest.slice(0, start));
    rest = rest.slice(start);
    const [plain, secret] = [PLAIN.exec(rest), SECRET.exec(rest)];
    if (plain) parts.push({ from: plain[1] as 'env' | 'key', name: plain[2] ?? plain[3] ?? '' });
    else if (secret)
      parts.push({ from: 'vault', name: secret[1] ?? secret[2] ?? '', fields: (secret[3] ?? '').split('.').slice(1) });
    else
      throw invalid(
        'a template is {{ env "NAME" }}, {{ key "PATH" }} or {{ with secret "PATH" }}{{ .Data.FIELD }}{{ end }}',
      );
    rest = rest.slice((plain ?? secret)?.[0].length);
  }
  return [...parts, rest];
}
