import { type ChildProcess, spawn } from 'node:child_process';
import { Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { failureLogger } from '../lib/async/repeat.js';
import { residentBytesOf } from '../lib/process/resident-memory.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { etcdEnvironment } from './etcd-binary.js';

const STOP_TIMEOUT_MS = 3000;

// The shell starts a watchdog in the background, and then replaces itself with etcd. However the server dies, the
// kernel closes the server's end of the pipe, and the watchdog kills etcd. A line on the pipe tells the watchdog that
// etcd has already exited.
const WITH_WATCHDOG = '(read -r _ <&3 || kill -9 $$) >/dev/null 2>&1 & exec "$@" 3<&-';

/** One run of etcd, which cannot outlive this process. */
export class EtcdProcess {
  /** Set once etcd has exited: its exit status and its last log line. */
  ended: string | undefined;
  readonly #child: ChildProcess;
  readonly #exited: Promise<void>;

  constructor(binary: string, args: readonly string[], cwd: string, log: Logger) {
    // etcd gets its own process group, so that Ctrl-C in a terminal does not reach it.
    const child = spawn('/bin/sh', ['-c', WITH_WATCHDOG, 'sh', binary, ...args], {
      cwd,
      env: etcdEnvironment(),
      detached: true,
      stdio: ['ignore', 'ignore', 'pipe', 'pipe'],
    });
    let last = '';
    const logFailure = failureLogger(log, 'warn', 'the etcd member reports a problem');
    const [, , stderr, watchdog] = child.stdio;
    if (!stderr || !(watchdog instanceof Socket)) throw new Error('etcd could not be started: no pipe could be made');
    createInterface(stderr).on('line', (line) => {
      // After a panic, the first line says why and the rest is stack.
      if (!/^(panic:|flag provided)/.test(last)) last = line.slice(0, 500);
      log.debug({ etcd: line }, 'etcd logged');
      const [, level, message = ''] = /^\{"level":"(\w+)".*?"msg":"([^"]*)/.exec(line) ?? [];
      if (level === 'error' || /slow fdatasync|slow disk|corrupt/.test(message)) logFailure(message);
    });
    watchdog.on('error', () => {}).resume();
    child.once('exit', () => watchdog.end('\n'));
    this.#child = child;
    this.#exited = new Promise((done) => {
      const end = (how: string): void => {
        this.ended ??= `${how}${last && `: ${last}`}`;
        done();
      };
      child
        .once('error', (error) => end(error.message))
        .once('close', (code, signal) => end(signal ?? `exit code ${code}`));
    });
  }

  /** 0 once it has ended. */
  get residentBytes(): number {
    return this.ended === undefined && this.#child.pid ? residentBytesOf(this.#child.pid) : 0;
  }

  /** On SIGTERM, a member that leads etcd first transfers leadership to another. */
  async stop(): Promise<void> {
    if (this.ended !== undefined) return;
    const timer = setTimeout(() => this.#child.kill('SIGKILL'), STOP_TIMEOUT_MS);
    this.#child.kill('SIGTERM');
    await this.#exited;
    clearTimeout(timer);
  }
}
