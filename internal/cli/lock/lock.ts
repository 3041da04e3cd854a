import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { invalid, messageOf, PraetorError } from '../../lib/errors.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { inShell, signalGroup } from '../../lib/process/program.js';
import { withDeadline } from '../../lib/time/clock.js';
import { formatDuration } from '../../lib/time/duration.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, Exit, interruption, print, printError } from '../command.js';
import { flag } from '../flags.js';
import { lockOn, semaphoreOn } from './claims.js';
import { keepRenewed, monitorClaim, SESSION_TTL_MS } from './holding.js';

const KILL_AFTER_MS = 5000;
const CLEAN_UP_MS = 10_000;
const CHILD_FAILED = 2;

export const lock = defineCliCommand({
  usage: 'PREFIX CHILD...',
  description: [
    'Takes a lock at a prefix of the KV store, and runs a program while it holds it. If the lock is lost, the program gets',
    'SIGTERM, and SIGKILL five seconds later. With -n above 1, that many can hold it at once.',
  ].join('\n'),
  flags: {
    n: flag.uint64('N', 'How many may hold it (default: 1). All must agree'),
    timeout: flag.duration('Give up if it has not been got in this time'),
    try: flag.duration(''),
    name: flag.string('NAME', "The session's name"),
    'child-exit-code': flag.switch('Exit with 2 if the program fails'),
    'monitor-retry': flag.uint64('N', 'How many error answers in a row to tolerate, a second apart (default: 3)'),
    'pass-stdin': flag.switch('Give the program standard input'),
    shell: flag.switch('Run it in $SHELL (default: true)', true),
    verbose: flag.switch('Say what is happening'),
    ...apiFlags,
  },
  arity: [2, Number.POSITIVE_INFINITY],
  async run({ flags, args: [given = '', ...child] }) {
    const [prefix, limit, timeoutMs] = [
      given.replace(/^\/+|\/+$/g, ''),
      Number(flags.n ?? 1),
      flags.timeout ?? flags.try,
    ];
    if (prefix === '' || limit < 1) throw invalid('a lock needs a prefix, and an -n of at least 1');
    if (flags.stale) throw invalid('a lock cannot rest on -stale reads');
    const say = (line: string): void => (flags.verbose ? print(line) : undefined);
    const api = await connect(flags);
    const description = {
      Name: flags.name ?? `Consul lock for '${child.join(' ')}' at '${prefix}'`,
      TTL: formatDuration(SESSION_TTL_MS),
      Behavior: limit > 1 ? 'delete' : 'release',
    };
    const created = await api.call('PUT', '/v1/session/create', {}, JSON.stringify(description));
    const session = lenient({ ID: shape.string })(created, 'the answer').ID;
    const claim = limit > 1 ? semaphoreOn({ api, prefix, session }, limit) : lockOn({ api, prefix, session });

    const [done, trouble] = [new AbortController(), new AbortController()];
    const lose = (error: unknown): void =>
      trouble.abort(new PraetorError('aborted', `the lock is lost: ${messageOf(error)}`));
    interruption('SIGHUP').addEventListener('abort', () => trouble.abort(new PraetorError('canceled', 'interrupted')));
    keepRenewed(api, session, done.signal).catch(lose);
    let isHeld = false;
    try {
      say(`Waiting for the lock at ${prefix}/.lock`);
      await withDeadline(timeoutMs || Number.POSITIVE_INFINITY, trouble.signal, (deadline) =>
        claim.acquire(deadline).catch((error: unknown) => {
          throw deadline.aborted
            ? (trouble.signal.reason ?? new PraetorError('aborted', 'timed out waiting for the lock'))
            : error;
        }),
      );
      isHeld = true;
      monitorClaim(claim, Number(flags['monitor-retry'] ?? 3), done.signal).catch(lose);
      say('Starting the program');
      const code = await runChild(flags.shell ? inShell(child.join(' ')) : child, flags['pass-stdin'], trouble.signal);
      if (trouble.signal.aborted) printError(`The program was stopped: ${messageOf(trouble.signal.reason)}`);
      if (code !== 0 && !trouble.signal.aborted) printError(`The program exited with ${code}`);
      if (code !== 0 && flags['child-exit-code']) throw new Exit(CHILD_FAILED);
    } finally {
      done.abort();
      const signal = AbortSignal.timeout(CLEAN_UP_MS);
      const warn = (error: unknown): void =>
        printError(`Warning: the lock stays until its session ends: ${messageOf(error)}`);
      if (isHeld) await claim.release(signal).catch(warn);
      await api.call('PUT', `/v1/session/destroy/${session}`, {}, undefined, signal).catch(() => {});
      say('Done');
    }
  },
});

/** Resolves to its exit code, or to the signal that ended it. */
async function runChild(
  [program = '', ...args]: readonly string[],
  passesStdin: boolean,
  trouble: AbortSignal,
): Promise<number | string> {
  trouble.throwIfAborted();
  // In its own process group, everything that a shell has started can be stopped. That would detach it from the
  // terminal, so it is done only without one.
  const detached = !process.stdin.isTTY;
  const env = { ...process.env, CONSUL_LOCK_HELD: 'true' };
  const child = spawn(program, args, {
    detached,
    env,
    stdio: [passesStdin ? 'inherit' : 'ignore', 'inherit', 'inherit'],
  });
  const send = (name: NodeJS.Signals): unknown => (detached ? signalGroup(child, name) : child.kill(name));
  let killer: NodeJS.Timeout | undefined;
  const stop = (): void => {
    send('SIGTERM');
    killer = setTimeout(send, KILL_AFTER_MS, 'SIGKILL');
  };
  trouble.addEventListener('abort', stop);
  try {
    const [code, signal] = await once(child, 'exit');
    // A shell exits at once, but the lock must be held until its children have exited too. The deadline covers a child
    // that stays a zombie.
    const deadline = performance.now() + KILL_AFTER_MS + 500;
    while (killer && detached && signalGroup(child, 0) && performance.now() < deadline) await sleep(20);
    return code ?? signal;
  } finally {
    clearTimeout(killer);
    trouble.removeEventListener('abort', stop);
  }
}
