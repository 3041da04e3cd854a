import type { CliCommand } from './command.js';
import { childrenOf, commands } from './commands.js';
import { parseFlags } from './flags.js';

/** The shell puts a completion on the command line as it is, so a name that it would interpret is not offered. */
const PLAIN_WORD = /^\w[\w@%+,./-]*$/;

/** What the last word of a command line could become. With none, the shell offers files. */
export async function completionsOf(line: string): Promise<string[]> {
  const words = line.trimStart().split(/\s+/).slice(1);
  const partial = words.pop() ?? '';
  let name = '';
  while (childrenOf(name).has(words[0] ?? '')) name = `${name} ${words.shift()}`.trim();
  const load = commands.get(name)?.load;
  if (!load) return words.length > 0 ? [] : [...childrenOf(name).keys()].filter((child) => child.startsWith(partial));
  if (!partial.startsWith('-')) return await argumentsOf(await load(), words, partial);
  const dashes = partial.startsWith('--') ? '--' : '-';
  const flags = Object.entries((await load()).flags).flatMap(([flag, { help }]) => (help ? dashes + flag : []));
  return flags.filter((flag) => flag.startsWith(partial));
}

async function argumentsOf(command: CliCommand, words: readonly string[], partial: string): Promise<string[]> {
  try {
    const line = parseFlags(words, command.flags, command.flagsAnywhere ?? false);
    const offered = (line && (await command.complete?.(line, partial))) ?? [];
    return offered.filter((word) => word.startsWith(partial) && PLAIN_WORD.test(word));
  } catch {
    // The word is a flag's value, or no agent answers. An error would garble the line that is being typed.
    return [];
  }
}
