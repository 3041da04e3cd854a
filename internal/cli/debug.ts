import { createWriteStream } from 'node:fs';
import { mkdir, rm, stat, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { invalid, messageOf, quote } from '../lib/errors.js';
import type { HttpApi, QueryParams } from '../lib/http/http-api.js';
import { lenient, shape } from '../lib/json/shape.js';
import { VERSION } from '../lib/process/package.js';
import { sleep, systemClock, withDeadline } from '../lib/time/clock.js';
import { formatDuration } from '../lib/time/duration.js';
import { connect } from './api.js';
import { defineCliCommand, interruption, print, printError } from './command.js';
import { connectionFlags } from './connection.js';
import { flag } from './flags.js';

const TARGETS = ['agent', 'host', 'members', 'metrics', 'logs', 'pprof'];
/** An agent takes a CPU profile of at most this length. */
const LONGEST_PROFILE_MS = 600_000;

const selfShape = lenient({
  Config: lenient({ Version: shape.string }),
  DebugConfig: lenient({ EnableDebug: shape.boolean }),
});

interface Capture {
  readonly targets: readonly string[];
  readonly durationMs: number;
  readonly intervalMs: number;
  /** Writes an answer to a file. A failure is reported, and the capture goes on. */
  save(file: string, path: string, params?: QueryParams, until?: AbortSignal): Promise<void>;
}

export const debug = defineCliCommand({
  usage: '',
  description:
    "Collects an agent's state, log, metrics and profiles in an archive. Ctrl-C ends it early, and keeps what it has.",
  flags: {
    duration: flag.duration('How long to collect (default: 5m)'),
    interval: flag.duration('How often to take the metrics and the heap profile (default: 30s)'),
    capture: flag.strings('TARGET', `One of ${TARGETS.join(', ')} (default: all). May be repeated`),
    output: flag.string('PATH', 'The folder to write, and the name of its archive (default: praetor-debug-TIME)'),
    archive: flag.switch('Pack the folder as PATH.tar.gz. Turn it off with -archive=false', true),
    ...connectionFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const { duration: durationMs = 300_000, output = `praetor-debug-${timeName()}` } = flags;
    const { interval: intervalMs = Math.min(30_000, durationMs) } = flags;
    if (intervalMs < 1000 || durationMs < intervalMs)
      throw invalid('-interval must be at least 1s, and at most -duration');
    const stray = flags.capture.find((target) => !TARGETS.includes(target));
    if (stray !== undefined) throw invalid(`-capture takes ${TARGETS.join(', ')}, and not ${quote(stray)}`);
    for (const path of [output, ...(flags.archive ? [`${output}.tar.gz`] : [])])
      if (await stat(path).catch(() => undefined)) throw invalid(`${path} exists already`);

    const api = await connect(flags);
    const { Config, DebugConfig } = selfShape(await api.call('GET', '/v1/agent/self'), 'the answer');
    const wanted = flags.capture.length > 0 ? flags.capture : TARGETS;
    const targets = wanted.filter((target) => target !== 'pprof' || DebugConfig.EnableDebug);
    if (targets.length < wanted.length)
      printError('Warning: no profiles are taken, since the agent lacks enable_debug');
    await mkdir(output, { recursive: true, mode: 0o700 });
    const [Duration, Interval] = [formatDuration(durationMs), formatDuration(intervalMs)];
    const index = { AgentVersion: Config.Version, CommandVersion: VERSION, Duration, Interval, Targets: targets };
    await writeFile(join(output, 'index.json'), JSON.stringify(index, null, 2));
    print(`Collecting ${targets.join(', ')} for ${Duration}`);
    const interrupted = interruption();
    await collect({ targets, durationMs, intervalMs, save: saver(api, output, interrupted) }, interrupted);
    print(`Saved debug ${flags.archive ? `archive: ${await pack(output)}` : `files: ${output}`}`);
  },
});

async function collect({ targets, durationMs, intervalMs, save }: Capture, interrupted: AbortSignal): Promise<void> {
  const has = (target: string): boolean => targets.includes(target);
  const sample = async (ended: AbortSignal): Promise<void> => {
    while (!ended.aborted) {
      const folder = timeName();
      if (has('metrics')) await save(`${folder}/metrics.json`, '/v1/agent/metrics');
      for (const name of has('pprof') ? ['heap', 'goroutine'] : [])
        await save(`${folder}/${name}.prof`, `/debug/pprof/${name}`);
      await sleep(systemClock, intervalMs, ended);
    }
  };
  const seconds = String(Math.floor(Math.min(durationMs, LONGEST_PROFILE_MS) / 1000));
  await withDeadline(durationMs, interrupted, (ended) =>
    Promise.all([
      has('agent') && save('agent.json', '/v1/agent/self'),
      has('host') && save('host.json', '/v1/agent/host'),
      has('members') && save('members.json', '/v1/agent/members'),
      has('members') && save('members-wan.json', '/v1/agent/members', { wan: true }),
      has('logs') && save('praetor.log', '/v1/agent/monitor', { loglevel: 'trace' }, ended),
      has('pprof') && save('profile.prof', '/debug/pprof/profile', { seconds }),
      (has('metrics') || has('pprof')) && sample(ended),
    ]),
  );
}

function saver(api: HttpApi, folder: string, interrupted: AbortSignal): Capture['save'] {
  return async (file, path, params = {}, until = interrupted) => {
    try {
      const answer = await api.stream('GET', path, params, undefined, until);
      await mkdir(dirname(join(folder, file)), { recursive: true });
      await pipeline(answer, createWriteStream(join(folder, file)));
    } catch (error) {
      if (!until.aborted) printError(`Warning: ${file} could not be collected: ${messageOf(error)}`);
    }
  };
}

async function pack(folder: string): Promise<string> {
  const file = `${folder.replace(/\/+$/, '')}.tar.gz`;
  await (await import('tar')).create({ file, cwd: dirname(folder), gzip: true, portable: true, mode: 0o600 }, [
    basename(folder),
  ]);
  await rm(folder, { recursive: true });
  return file;
}

function timeName(): string {
  return new Date().toISOString().replace(/\.\d+/, '').replaceAll(':', '-');
}
