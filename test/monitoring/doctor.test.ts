import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { memoryFindings } from '../../internal/agent/monitoring/machine-checks.js';
import { createAuthority } from '../../internal/lib/tls/x509.js';
import { ProblemMonitor } from '../../internal/monitoring/problems.js';
import { diagnose } from '../../internal/server/monitoring/diagnosis.js';
import { Metrics } from '../../internal/telemetry/metrics.js';
import { defineController } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, praetor } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { scratchDirectory, serverFor, testType } from '../support/server.js';

const HOUR = 3_600_000;
const problemIn = (http, check) =>
  waitFor(
    async () => (await http.get('/v1/operator/doctor')).json.Problems.find(({ Check }) => Check === check),
    60_000,
  );

t.jobs = 4;

t.test('a problem is logged once it has lasted, again if it gets worse or lasts, and when it is over', async (t) => {
  const logged = [];
  const record = (level) => (_, message) => logged.push(`${level} ${message}`);
  const monitor = new ProblemMonitor(
    'n',
    { info: record('info'), warn: record('warn'), error: record('error') },
    new Metrics(),
  );
  let findings;
  monitor.add({ name: 'quota', afterMs: 2000, clearsAfterMs: 2000, find: () => findings, over: () => 'over' });
  const at = async (seconds, severity) => {
    findings = severity === 'unknown' ? undefined : severity ? [{ severity, summary: 'bad', advice: 'Act' }] : [];
    await monitor.checkAll(seconds * 1000);
    return logged.splice(0).join();
  };
  const steps = [
    [1, 'warning', ''],
    [2, undefined, ''],
    [3, 'warning', ''],
    [5, 'warning', 'warn bad. Act'],
    [6, undefined, ''],
    [7, 'warning', ''],
    [8, 'error', 'error bad. Act'],
    [500, 'error', ''],
    [700, 'error', 'error bad. Act'],
    [703, undefined, 'info over'],
    [704, 'error', ''],
    [706, 'error', 'error bad. Act'],
    [707, 'unknown', 'info only the leader can tell whether this still holds: bad'],
  ];
  for (const [seconds, severity, wanted] of steps) t.equal(await at(seconds, severity), wanted, `at ${seconds} s`);
  t.strictSame(monitor.problems(), []);
});

t.test('clocks, versions, backups and silent servers are judged from all reports together', async (t) => {
  const now = 1000 * HOUR;
  const report = (name, more = {}) => ({
    name,
    askedAt: now,
    answeredAt: now + 3000,
    answer: {
      problems: [],
      hasLeader: true,
      time: now + 2900,
      startedAt: now - 48 * HOUR,
      snapshotSavedAt: now - HOUR,
      ...more,
    },
  });
  const found = (more) =>
    diagnose({ now, reports: [report('a')], members: [], lastScheduledSnapshot: 0, ...more }).map(
      ({ severity, summary }) => `${severity}: ${summary}`,
    );
  t.strictSame(found({ reports: [report('a'), report('b'), { name: 'old', isTooOld: true }] }), []);
  t.match(found({ reports: [report('a'), report('b', { time: now - 30_000 }), { name: 'c', error: 'timed out' }] }), [
    'warning: the server c could not be examined (timed out)',
    'warning: the clock of b is 30 s behind that of a',
  ]);
  t.strictSame(found({ reports: [report('a', { hasLeader: false })] }), ['error: no server is in touch with a leader']);
  const restarted = [report('a', { snapshotSavedAt: 0 }), report('b', { snapshotSavedAt: 0, startedAt: now })];
  t.strictSame(found({ reports: restarted }), ['notice: no backup is known']);
  const member = (name, isServer, version) => ({ name, isServer, build: `1.16.0+praetor.${version}:abc` });
  t.match(found({ members: [member('a', true, '0.1.0'), member('b', true, '0.2.0'), member('c', false, '0.0.9')] }), [
    'warning: the servers run different versions (a: 0.1.0, commit abc; b: 0.2.0, commit abc)',
    /^notice: .* 1 client agent, such as c/,
  ]);
  t.strictSame(found({ reports: [report('a', { snapshotSavedAt: 0 })] }), ['warning: no backup is known']);
  t.strictSame(found({ reports: [report('a', { snapshotSavedAt: 0, startedAt: now })] }), [
    'notice: no backup is known',
  ]);
  t.strictSame(found({ snapshotIntervalMs: HOUR / 6 }), ['warning: the last known backup is 60 minutes old']);
});

t.test('memory is short if either the heap or the machine is nearly full', async (t) => {
  const findings = (heap, resident) => memoryFindings({ heap, resident, heapLimit: 2 ** 30, system: 2 ** 31 });
  t.strictSame(findings(2 ** 29, 2 ** 30), []);
  t.match(findings(2 ** 30, 2 ** 30), [{ summary: /100% of the 1024 MiB of heap/ }]);
  t.match(findings(0, 2 ** 31), [{ summary: /2048 MiB of memory/ }]);
});

t.test('it names a failing controller, and a caller who is refused for overload', async (t) => {
  const Job = testType('Job');
  const reconcile = () => Promise.reject(new Error('no'));
  const { http, client, url } = await serverFor(t, {
    modules: [{ types: [Job], controllers: [defineController({ name: 'test/jobs', for: Job, reconcile })] }],
    config: 'limits { max_pending_bytes = 1048576 request_limits { mode = "enforcing" read_rate = 1 } }',
  });
  await client.write(Job, { name: 'a', data: {} });
  for (let n = 0; n < 10; n++) await http.get('/v1/kv/a');
  t.match(await problemIn(http, 'overload'), { Summary: /busiest source is 127.0.0.1/ });
  t.match(await problemIn(http, 'controller'), {
    Severity: 'warning',
    Summary: 'The controller test/jobs keeps failing, on 1 resource.',
  });
  t.match(await praetor(['doctor', `-http-addr=${url}`]), {
    code: 2,
    stdout: /WARNING controller, seen by .*\n {2}The controller test\/jobs[\s\S]*Found 0 errors/,
  });
});

t.test('it names a stall, and a saved snapshot ends the notice about backups', async (t) => {
  const agent = await agentFor(t);
  t.match(await problemIn(agent.http, 'backup'), { Severity: 'notice' });
  await must(agent.http.get('/v1/snapshot'));
  t.notMatch((await agent.http.get('/v1/operator/doctor')).text, 'backup');
  agent.child.kill('SIGSTOP');
  await new Promise((done) => setTimeout(done, 2200));
  agent.child.kill('SIGCONT');
  t.match(await problemIn(agent.http, 'stall'), { Summary: /stalled for [\d.]+ s/ });
});

t.test('a client agent without servers is live, is not ready, and is diagnosed', async (t) => {
  const agent = await agentFor(t, [
    '-data-dir',
    scratchDirectory(),
    '-hcl',
    'performance { rpc_hold_timeout = "100ms" }',
  ]);
  for (const [path, status] of [
    ['/livez', 200],
    ['/readyz', 503],
    ['/readyz?stale', 503],
  ])
    t.match(await agent.http.get(path), { status, text: /^$/ });
  t.equal((await agent.http.send('HEAD', '/livez')).status, 200);
  const doctor = (address) => praetor(['doctor', '-format=json', `-http-addr=${address}`]);
  const { code, stdout } = await doctor(agent.address);
  t.match(
    { code, ...JSON.parse(stdout) },
    { code: 2, Healthy: false, Problems: [{ Severity: 'error', Summary: /has joined none/ }] },
  );
  await agent.stop();
  t.match(await doctor(agent.address), { code: 1, stderr: /cannot reach the agent/ });
});

t.test('an authority near its end is found beside one that lasts longer', async (t) => {
  const folder = scratchDirectory();
  for (const [commonName, hours] of [
    ['short', 48],
    ['long', 9000],
  ])
    writeFileSync(
      join(folder, commonName),
      (await createAuthority({ commonName, now: new Date(), lifetimeMs: hours * HOUR })).cert,
    );
  const { http } = await serverFor(t, {
    config: `tls { internal_rpc { ca_file = "${folder}/short" } https { ca_file = "${folder}/long" } }`,
  });
  t.match(await problemIn(http, 'certificate'), { Summary: /certificate authority of .* expires in 4\d hours/ });
});
