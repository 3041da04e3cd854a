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
