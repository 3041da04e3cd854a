// Stored bytes as text to edit, and back, with nothing lost on the way.

/** A text box turns every line end into "\n", so text with mixed ones is edited as base64. */
export type Encoding = 'text' | 'crlf' | 'base64';

export interface Editable {
  readonly text: string;
  readonly encoding: Encoding;
}

export function editable(base64: string | null | undefined): Editable {
  const text = decodeText(fromBase64(base64 ?? ''));
  if (text !== undefined && !text.includes('\r')) return { text, encoding: 'text' };
  if (text !== undefined && !/\r(?!\n)|(?<!\r)\n/.test(text))
    return { text: text.replaceAll('\r\n', '\n'), encoding: 'crlf' };
  return { text: base64 ?? '', encoding: 'base64' };
}

export function bytesOf({ text, encoding }: Editable): Uint8Array<ArrayBuffer> {
  if (encoding === 'base64') return fromBase64(text);
  return new TextEncoder().encode(encoding === 'crlf' ? text.replaceAll('\n', '\r\n') : text);
}

function decodeText(bytes: Uint8Array): string | undefined {
  try {
    return bytes.includes(0) ? undefined : new TextDecoder('utf-8', { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    return undefined;
  }
}

function fromBase64(text: string): Uint8Array<ArrayBuffer> {
  try {
    return Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  } catch {
    throw new Error('The value is not valid base64.');
  }
}
