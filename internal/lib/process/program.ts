import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:os';

/**
 * A child that a program leaves behind may keep its output open. So output is read for only this long after the program
 * exits.
 */
const LINGER_MS = 500;

/** A script that prints its environment would put these into a check's output, which is stored and replicated. */
const STORE_CREDENTIALS = { PRAETOR_ETCD_PASSWORD: undefined, PRAETOR_POSTGRES_URL: undefined };

interface ProgramOptions {
  readonly input?: string;
  readonly env?: Readonly<Record<string, string>>;
  /** Gets both standard output and standard error. Without it, they are this process's own. */
  readonly onOutput?: (chunk: Buffer) => void;
}

/** The arguments that run a line in the user's shell. */
export function inShell(line: string): string[] {
  return [process.env.SHELL || '/bin/sh', '-c', line];
}

/**
 * Resolves to a program's exit code, or to -1 if a signal ended it. An abort kills it, with all that it started, and
 * rejects.
 */
export async function runProgram(
  [program = '', ...args]: readonly string[],
  options: ProgramOptions,
  signal: AbortSignal,
): Promise<number> {
  signal.throwIfAborted();
  const { input = '', env, onOutput } = options;
  const output = onOutput ? 'pipe' : 'inherit';
  const child = spawn(program, args, {
    detached: true,
    stdio: ['pipe', output, output],
    env: { ...process.env, ...STORE_CREDENTIALS, ...env },
  });
  const kill = (): void => void signalGroup(child, 'SIGKILL');
  signal.addEventListener('abort', kill);
  child.stdin?.on('error', () => {}).end(input);
  for (const stream of [child.stdout, child.stderr]) stream?.on('data', onOutput ?? (() => {}));
  const closed = new Promise((done) => child.once('close', done));
  const stopReading = (): void => {
    for (const stream of child.stdio ?? []) stream?.destroy();
  };
  try {
    const [code] = await once(child, 'exit');
    const lingering = setTimeout(stopReading, LINGER_MS);
    await closed;
    clearTimeout(lingering);
    signal.throwIfAborted();
    return code ?? -1;
  } finally {
    signal.removeEventListener('abort', kill);
  }
}

/** Signals a child that was started as the leader of its own process group, and the rest of that group. */
export function signalGroup({ pid }: ChildProcess, name: NodeJS.Signals | 0): boolean {
  try {
    return pid !== undefined && process.kill(-pid, name);
  } catch {
    // All of them have ended.
    return false;
  }
}

/**
 * Runs a program in the foreground, and passes signals on to it. Resolves to its exit code, as a shell reports it.
 * `onTerm` may delay SIGTERM.
 */
export async function runInForeground(
  [program = '', ...args]: readonly string[],
  onTerm?: (signal: AbortSignal) => Promise<void>,
): Promise<number> {
  const over = new AbortController();
  // The handlers are installed first, or an early signal would end this process and leave the program running.
  for (const name of ['SIGTERM', 'SIGINT', 'SIGHUP', 'SIGQUIT', 'SIGUSR1', 'SIGUSR2'] as const) {
    process.on(name, async () => {
      if (name === 'SIGTERM') await onTerm?.(over.signal);
      child.kill(name);
    });
  }
  // In a group of its own, it gets only the signals that are passed on.
  const child = spawn(program, args, { detached: true, stdio: 'inherit' });
  const [code, signal] = await once(child, 'exit').finally(() => over.abort());
  return code ?? 128 + constants.signals[signal as NodeJS.Signals];
}
