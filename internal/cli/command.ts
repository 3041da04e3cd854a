import type { Flags, Parsed } from './flags.js';

/** A subcommand. If `run` throws, its message is printed and the exit code is 1. */
export interface CliCommand<F extends Flags = Flags> {
  /** What follows the options in the usage line. */
  readonly usage: string;
  readonly description: string;
  readonly flags: F;
  /** The least and the most arguments. */
  readonly arity: readonly [number, number];
  /** Flags may follow the arguments too. Only for commands whose arguments never start with a dash. */
  readonly flagsAnywhere?: boolean;
  /** The exit code after an error, for a command that gives 1 another meaning. */
  readonly failureCode?: number;
  /** What the next argument could be, for the shell. `input` is the line before it. */
  complete?(input: Parsed<NoInfer<F>>, partial: string): Promise<string[]>;
  run(input: Parsed<F>): Promise<void> | void;
}

export function defineCliCommand<F extends Flags>(command: CliCommand<F>): CliCommand {
  return command;
}

/** Writes a line to standard output. Bytes pass through unchanged. */
export function print(...parts: (string | Uint8Array)[]): void {
  process.stdout.write(Buffer.concat([...parts, '\n'].map((part) => Buffer.from(part))));
}

export function printError(line: string): void {
  process.stderr.write(`${line}\n`);
}

/** Prints rows in aligned columns. It returns their widths, with which more rows can be printed below. */
export function printTable(rows: readonly (readonly string[])[], least: readonly number[] = []): number[] {
  const widths = (rows[0] ?? []).map((_, column) =>
    rows.reduce((widest, row) => Math.max(widest, row[column]?.length ?? 0), least[column] ?? 0),
  );
  for (const row of rows) {
    // Names come from the network, so terminal escapes in them are neutralized.
    print(
      row
        .map((cell, column) => cell.replace(/\p{Cc}/gu, '?').padEnd(widths[column] ?? 0))
        .join('  ')
        .trimEnd(),
    );
  }
  return widths;
}

/** Aborts on SIGINT, SIGTERM or these, which then no longer end the process by themselves. */
export function interruption(...more: NodeJS.Signals[]): AbortSignal {
  const interrupted = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM', ...more]) process.on(signal, () => interrupted.abort());
  return interrupted.signal;
}

/** Ends a command with an exit code of its own, and no message. */
export class Exit extends Error {
  constructor(readonly exitCode: number) {
    super(`exit ${exitCode}`);
  }
}
