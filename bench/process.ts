import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

const START_TIMEOUT_MS = 180_000;
/** Linux gives ports from here on to outgoing connections, so one could be taken before its server listens. */
const FIRST_EPHEMERAL_PORT = 32_768;
let nextPort = 20_000;
const running = new Set<ChildProcess>();

process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL');
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));

/** A server under test. */
export class Daemon {
  #child: ChildProcess | undefined;
  #output = '';

  constructor(private readonly command: readonly string[]) {}

  get pid(): number | undefined {
    return this.#child?.pid;
  }

  /** With that of its child processes. */
  get residentMb(): number {
    return residentMbOf(this.pid) + this.childrenResidentMb;
  }

  /** A server of a cluster runs an etcd member. */
  get childrenResidentMb(): number {
    return this.#children.reduce((sum, child) => sum + residentMbOf(child), 0);
  }

  /** The processor time so far, with that of its child processes. */
  get processorMs(): number {
    return [this.pid, ...this.#children].reduce((sum: number, pid) => sum + processorMsOf(pid), 0);
  }

  /** Linux lists a child under the thread that started it, and an agent may run in a worker thread. */
  get #children(): number[] {
    const threads = `/proc/${this.pid}/task`;
    return readdirSync(threads)
      .flatMap((thread) => readFileSync(`${threads}/${thread}/children`, 'utf8').split(' '))
      .filter(Boolean)
      .map(Number);
  }

  /** Resolves once `ready` does so with true. */
  async start(ready: () => Promise<boolean>): Promise<void> {
    const [program = '', ...args] = this.command;
    const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'pipe'], env: { PATH: process.env.PATH } });
    this.#child = child;
    running.add(child.once('exit', () => running.delete(child)));
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (text) => {
        this.#output = (this.#output + text).slice(-2000);
      });
    }
    await once(child, 'spawn');
    const deadline = performance.now() + START_TIMEOUT_MS;
    while (!(await ready().catch(() => false))) {
      if (!running.has(child) || performance.now() > deadline)
        throw new Error(`${program} did not start:\n${this.#output}`);
      await sleep(20);
    }
  }

  async stop(): Promise<void> {
    if (!this.#child || !running.has(this.#child)) return;
    this.#child.kill('SIGKILL');
    await once(this.#child, 'exit');
  }
}

function residentMbOf(pid: number | undefined): number {
  return Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]) / 1024;
}

/** Linux gives the user and the system time as the 14th and 15th fields, in hundredths of a second. */
function processorMsOf(pid: number | undefined): number {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8')
    .replace(/^.*\) /, '')
    .split(' ');
  return 10 * (Number(fields[11]) + Number(fields[12]));
}

export async function freePort(): Promise<number> {
  while (nextPort < FIRST_EPHEMERAL_PORT) {
    const port = nextPort++;
    const server = createServer().listen(port, '127.0.0.1');
    try {
      await once(server, 'listening');
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EADDRINUSE') throw error;
      continue;
    }
    await new Promise((done) => server.close(done));
    return port;
  }
  throw new Error('no port is free');
}

/** Runs a load generator to its end, and resolves to what it printed. */
export async function runTool(program: string, debianPackage: string, args: readonly string[]): Promise<string> {
  try {
    return (await promisify(execFile)(program, args, { timeout: 120_000 })).stdout;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
    throw new Error(`${program} is missing: on Debian, apt-get install ${debianPackage}`);
  }
}
