export function isUuid(text: string): boolean {
  return /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i.test(text);
}

/** For a type whose resources are named by their IDs. */
export function checkUuidName(name: string): void {
  if (!isUuid(name) || name !== name.toLowerCase()) throw new Error('it must be a UUID, in lower case');
}
