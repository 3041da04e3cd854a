import { invalid } from '../errors.js';

const UTF_8 = new TextDecoder('utf-8', { fatal: true });

/** Decodes text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ending. */
export function decodeText(bytes: Uint8Array): string {
  const encoding = encodingOf(bytes);
  try {
    const decoder = encoding === 'utf-8' ? UTF_8 : new TextDecoder(encoding, { fatal: true });
    return decoder.decode(bytes).replace(/\r\n?/g, '\n');
  } catch {
    const lenient = new TextDecoder(encoding).decode(bytes);
    const { line } = positionAt(lenient, lenient.indexOf('\ufffd'));
    throw invalid(`line ${line} is not valid ${encoding.toUpperCase()}: save the text as UTF-8`);
  }
}

// Without a mark, UTF-16 shows in the zero byte of the first character, which is ASCII in all our formats.
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be';
  return 'utf-8';
}

/** The line and column of an offset, both counted from 1. */
export function positionAt(text: string, offset: number): { line: number; column: number } {
  const lines = text.slice(0, offset).split('\n');
  return { line: lines.length, column: (lines.at(-1)?.length ?? 0) + 1 };
}
