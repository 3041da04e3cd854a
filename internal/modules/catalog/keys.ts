// The names of the catalog's resources. They are in lower case, so that a look-up in any case is of one name.

export function nodeKey(node: string): string {
  return node.toLowerCase();
}

/** The name of a service or a check. With no ID, it is the prefix of all that are on the node. */
export function keyOnNode(node: string, id = ''): string {
  const escaped = /[%/]/.test(node) ? node.replaceAll('%', '%25').replaceAll('/', '%2f') : node;
  return `${escaped}/${id}`.toLowerCase();
}

export function splitKey(key: string): { node: string; id: string } {
  const slash = key.indexOf('/');
  if (slash <= 0 || slash === key.length - 1) throw new Error('it must be NODE/ID');
  return { node: key.slice(0, slash).replaceAll('%2f', '/').replaceAll('%25', '%'), id: key.slice(slash + 1) };
}

export function checkLowerCase(name: string): void {
  if (name !== name.toLowerCase()) throw new Error('it must be in lower case: the data holds the case that is shown');
}

export function checkKeyOnNode(key: string): void {
  checkLowerCase(key);
  splitKey(key);
}
