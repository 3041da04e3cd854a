// Runs each test file in a process of its own: `run.js [--long] [PART-OF-A-PATH…]`. The tests are tap's, but not the
// runner: that hooks every import, which takes longer than most of the files do.
import { readdirSync, readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { describe, test } from 'node:test';
import { parseArgs } from 'node:util';
import { launch } from './support/binary.js';
import { inRepository } from './support/repository.js';

/** These go first, so that the run does not end with one of them alone. */
const LONGEST = /^(faults|cluster|datacenters|limits|package|gossip|kubernetes|postgres)\//;
/** These need other projects' programs, or a build of a release, and run only when they are asked for. */
const WITH_PROGRAMS = /^((kubernetes|postgres|programs|ui|upgrade)\/|package\/(debian|image|systemd)\.)/;
/** Trials of endurance, and tests that start many processes. They run with `--long`, or when they are asked for. */
const TRIALS = new Set(
  [
    'cli/resource',
    'cluster/client-agents',
    'cluster/etcd-memory',
    'cluster/external-etcd',
    'cluster/growth',
    'cluster/late-requests',
    'cluster/membership',
    'cluster/mistakes',
    'cluster/quota',
    'cluster/replication',
    'cluster/setup',
    'datacenters/replication',
    'faults/faults',
    'faults/large-changes',
    'fuzz/fuzz',
    'gossip/agents',
    'limits/flood',
    'limits/memory',
    'package/guide',
    'package/release',
    'package/rollout',
    'package/tarball',
    'sdk/types',
    'storage/raft',
    'storage/repair',
    'sync/scenario',
    'tls/server-port',
  ].map((name) => `${name}.test.js`),
);
/** These judge how a server behaves when it is saturated, so each has the machine to itself. */
const ALONE = /^(faults\/large-changes|limits\/flood|programs\/(alerts|migration))\./;

const { values, positionals: parts } = parseArgs({ options: { long: { type: 'boolean' } }, allowPositionals: true });
/** Many of the quick ones spend their time waiting. A trial keeps one core busy. */
const concurrency = Math.min((values.long ? 1 : 2) * availableParallelism(), 12);
const env = {
  TAP_TIMEOUT: '900',
  TAP_FAIL_SKIP: '1',
  TAP_FAIL_TODO: '1',
  TAP_FAIL_ONLY: '1',
  NODE_EXTRA_CA_CERTS: undefined,
  FULL_SIZE: values.long ? '1' : undefined,
};

const all = readdirSync(inRepository('dist/test'), { recursive: true }).sort();
const files = all
  .filter((file) => file.endsWith('.test.js') && isWanted(file))
  .sort((a, b) => Number(LONGEST.test(b)) - Number(LONGEST.test(a)));
if (files.length === 0) throw new Error(`no test file has ${parts.join(' or ')} in its path`);

/** The gateway's tests run both ways if they are asked for by name, and the second way in the long run. */
const withoutFastPath = (parts.length > 0 ? files : values.long ? all : [])
  .filter((file) => /^gateway\/(?!fast-path).*\.test\.js$/.test(file))
  .map((file) => ({ file, variant: ', without the HTTP fast path', more: { WITHOUT_FAST_PATH: '1' } }));
const runs = [...files.map((file) => ({ file })), ...withoutFastPath];

describe('praetor', { concurrency }, () => runs.filter(({ file }) => !ALONE.test(file)).forEach(declare));
runs.filter(({ file }) => ALONE.test(file)).forEach(declare);

function declare({ file, variant = '', more }) {
  test(file.replace('.test.js', variant), async (t) => {
    // The shell's last line is the processor time of all that it has waited for.
    const script = ['-c', '"$@"; code=$?; times; exit $code', 'sh', process.execPath, inRepository('dist/test', file)];
    const { code, stdout, stderr } = await launch('sh', script, { env: { ...env, ...more } }).exited;
    const [, passed = 0] = /^# \{ total: \d+, pass: (\d+)/m.exec(stdout) ?? [];
    if (code !== 0 || Number(passed) === 0)
      throw new Error(`${stdout.replace(/^\s*(ok \d|1\.\.\d).*\n/gm, '')}${stderr}`);
    const times = [
      ...stdout
        .trim()
        .split('\n')
        .at(-1)
        .matchAll(/(\d+)m([\d.]+)s/g),
    ];
    const seconds = times.reduce((sum, [, minutes, rest]) => sum + 60 * Number(minutes) + Number(rest), 0);
    t.diagnostic(`${passed} assertions, ${seconds.toFixed(1)} s of processor time`);
    for (const line of [...(stdout.match(/(?<=^\s*# )(?!Subtest|time=|\{).+/gm) ?? []), stderr.trim()])
      if (line) t.diagnostic(line);
  });
}

function isWanted(file) {
  if (parts.length > 0) return parts.some((part) => file.includes(part));
  if (!values.long) return !WITH_PROGRAMS.test(file) && !TRIALS.has(file);
  return TRIALS.has(file) || readFileSync(inRepository('dist/test', file), 'utf8').includes('support/size.js');
}
