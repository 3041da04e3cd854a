import { invalid, quote } from '../errors.js';

/** Accepts the same spellings as Go's `strconv.ParseBool`. */
export function parseBoolean(text: string): boolean {
  if (!/^(1|0|t|f|true|false)$/i.test(text)) throw invalid(`${quote(text)} is neither true nor false`);
  return /^[1t]/i.test(text);
}
