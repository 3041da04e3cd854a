import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { access, constants, stat } from 'node:fs/promises';
import { delimiter, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { invalid, quote } from '../../lib/errors.js';
import { signalGroup } from '../../lib/process/program.js';

const NAMES = ['terraform', 'tofu'];
/** Terraform gets this long to save its state and give up its lock. */
const WIND_DOWN_MS = 60_000;
const LINGER_MS = 1000;
const KEPT_CHARACTERS = 4 * 2 ** 20;

export interface Invocation {
  readonly cwd?: string;
  readonly env: NodeJS.ProcessEnv;
  onLine?(line: string): void;
}

/** It is never downloaded. */
export async function findTerraform(path: string): Promise<string> {
  const within = (directories: readonly string[]): string[] =>
    NAMES.flatMap((name) => directories.map((directory) => resolve(directory, name)));
  for (const file of path
    ? [resolve(path), ...within([path])]
    : within((process.env.PATH ?? '').split(delimiter).filter(Boolean))) {
    const isProgram = await access(file, constants.X_OK).then(
      async () => (await stat(file)).isFile(),
      () => false,
    );
    if (isProgram) return file;
  }
  throw invalid(
    `neither terraform nor tofu is ${path ? `at ${quote(path)}` : 'on PATH'}: install one, or set the driver's path`,
  );
}

/** An abort interrupts it as Ctrl-C would, waits for it to end, and rejects. */
export async function execute(
  [program = '', ...args]: readonly string[],
  { cwd, env, onLine }: Invocation,
  signal: AbortSignal,
): Promise<{ code: number; output: string }> {
  signal.throwIfAborted();
  // In a group of its own, since a second interrupt from the terminal would have it stop without saving.
  const child = spawn(program, args, { cwd, env, detached: true, stdio: ['ignore', 'pipe', 'pipe'] });
  const timers: NodeJS.Timeout[] = [];
  const interrupt = (): void => {
    child.kill('SIGINT');
    timers.push(setTimeout(() => signalGroup(child, 'SIGKILL'), WIND_DOWN_MS));
  };
  let output = '';
  for (const input of [child.stdout, child.stderr]) {
    createInterface({ input }).on('line', (line) => {
      output += `${line}\n`;
      if (output.length > 2 * KEPT_CHARACTERS) output = output.slice(output.indexOf('\n', KEPT_CHARACTERS) + 1);
      onLine?.(line);
    });
    // What a provisioner left running may hold it open.
    child.once('exit', () => timers.push(setTimeout(() => input.destroy(), LINGER_MS)));
  }
  signal.addEventListener('abort', interrupt);
  try {
    const [code] = await once(child, 'close');
    signal.throwIfAborted();
    return { code: code ?? -1, output };
  } finally {
    signal.removeEventListener('abort', interrupt);
    for (const timer of timers) clearTimeout(timer);
  }
}
