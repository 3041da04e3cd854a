import type { CliCommand } from './command.js';
import { childrenOf } from './commands.js';

export function groupHelp(group: string): string {
  const program = `praetor ${group}`.trim();
  const rows = [...childrenOf(group)].map(([name, { summary }]): Row => [name, summary]);
  return `Usage: ${program} <command> [options] [args]\n\nCommands:\n${table(rows)}\n\nRun "${program} <command> -help" for more.`;
}

export function usageLine(name: string, { usage }: CliCommand): string {
  return `Usage: praetor ${name} [options] ${usage}`.trim();
}

export function commandHelp(name: string, command: CliCommand): string {
  const rows = Object.entries(command.flags)
    .filter(([, { help }]) => help !== '')
    .map(([flag, { help, placeholder }]): Row => [placeholder ? `-${flag} ${placeholder}` : `-${flag}`, help]);
  return `${usageLine(name, command)}\n\n${command.description}\n\nOptions:\n${table(rows)}`;
}

type Row = readonly [string, string];

function table(rows: readonly Row[]): string {
  const width = Math.max(...rows.map(([left]) => left.length));
  return rows.map(([left, right]) => `  ${left.padEnd(width)}  ${right}`).join('\n');
}
