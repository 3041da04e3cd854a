/**
 * Replaces each character that could start a line, or that a terminal acts on, with its JSON escape. One line of JSON
 * stays valid, and keeps its meaning.
 */
export function withoutControls(text: string): string {
  return text.replace(
    /[\p{Cc}\u2028\u2029]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
