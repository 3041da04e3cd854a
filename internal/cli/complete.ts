import { childrenOf, commands } from './commands.js';

/** What the last word of a command line could become. With none, the shell offers files. */
export async function completionsOf(line: string): Promise<string[]> {
  const words = line.trimStart().split(/\s+/).slice(1);
  const partial = words.pop() ?? '';
  let name = '';
  while (childrenOf(name).has(words[0] ?? '')) name = `${name} ${words.shift()}`.trim();
  const load = commands.get(name)?.load;
  if (!load) return words.length > 0 ? [] : [...childrenOf(name).keys()].filter((child) => child.startsWith(partial));
  if (!partial.startsWith('-')) return [];
  const dashes = partial.startsWith('--') ? '--' : '-';
  const flags = Object.entries((await load()).flags).flatMap(([flag, { help }]) => (help ? dashes + flag : []));
  return flags.filter((flag) => flag.startsWith(partial));
}
