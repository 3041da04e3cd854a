import { invalid, messageOf, PraetorError, quote, systemCodeOf } from '../lib/errors.js';
import { suggest } from '../lib/text/suggest.js';
import { type CliCommand, Exit, print, printError } from './command.js';
import { childrenOf, commands } from './commands.js';
import { parseFlags } from './flags.js';
import { commandHelp, groupHelp, usageLine } from './help.js';

const HELP = /^(--?h|--?help|help)$/;
/** What Consul exits with when it is given no command that it knows. */
const NO_SUCH_COMMAND = 127;
const COMPLETION_MS = 3000;

/** Runs the command line, and resolves to the exit code. */
export async function main(argv: readonly string[]): Promise<number> {
  const { COMP_LINE: line, COMP_POINT: point } = process.env;
  if (line !== undefined) {
    // The shell is blocked meanwhile, so an agent that hangs is not waited for.
    setTimeout(() => process.exit(0), COMPLETION_MS).unref();
    for (const word of await (await import('./complete.js')).completionsOf(line.slice(0, Number(point) || undefined)))
      print(word);
    return 0;
  }
  const words = [...argv];
  if (/^--?v(ersion)?$/.test(words[0] ?? '')) words[0] = 'version';
  if (words[0] === 'exec') {
    printError(
      'Error: Praetor has no remote execution, on purpose. Use SSH, or an event with a watch that you control',
    );
    return 1;
  }
  const wantsHelp = HELP.test(words[0] ?? '') && words.shift() !== undefined;
  let name = '';
  while (childrenOf(name).has(words[0] ?? '')) name = `${name} ${words.shift()}`.trim();
  const load = commands.get(name)?.load;
  if (!load) return explainGroup(name, wantsHelp ? '-help' : words[0]);
  // The agent keeps running if its output is closed. Any other command exits.
  process.stdout.on('error', (error) => name === 'agent' || process.exit(systemCodeOf(error) === 'EPIPE' ? 0 : 1));
  const command = await load();
  try {
    await run(name, command, wantsHelp ? ['-help'] : words);
    return 0;
  } catch (error) {
    if (error instanceof Exit) return error.exitCode;
    const expected = error instanceof PraetorError || systemCodeOf(error) !== undefined;
    printError(`Error: ${expected || !(error instanceof Error) ? messageOf(error) : error.stack}`);
    return command.failureCode ?? 1;
  }
}

async function run(name: string, command: CliCommand, words: readonly string[]): Promise<void> {
  const parsed = parseFlags(words, command.flags, command.flagsAnywhere ?? false);
  if (!parsed) return print(commandHelp(name, command));
  const [least, most] = command.arity;
  if (parsed.args.length < least || parsed.args.length > most) {
    const problem = parsed.args.length < least ? 'too few arguments' : 'too many arguments (options go first)';
    throw invalid(`${problem}\n${usageLine(name, command)}`);
  }
  await command.run(parsed);
}

function explainGroup(group: string, word: string | undefined): number {
  if (word !== undefined && HELP.test(word)) {
    print(groupHelp(group));
    return 0;
  }
  if (word !== undefined)
    printError(`Error: unknown command ${quote(word)}${suggest(word, childrenOf(group).keys())}\n`);
  printError(groupHelp(group));
  return group === '' ? NO_SUCH_COMMAND : 1;
}
