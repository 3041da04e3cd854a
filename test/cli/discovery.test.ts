import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, BINARY, launch } from '../support/binary.js';
import { scratchDirectory } from '../support/server.js';

const { address, http } = await agentFor(t, ['-dev', '-node=me']);
const start = (...args) => launch(process.execPath, [BINARY, ...args], { env: { CONSUL_HTTP_ADDR: address } });
const run = (line) => start(...line.split(' ')).exited;

t.test('services, catalog, maint, event, watch, reload and info', async (t) => {
  const file = join(scratchDirectory(), 'db.hcl');
  writeFileSync(file, 'service { name = "db" tags = ["a"] }');
  for (const [line, stdout] of [
    ['services register -name=web -port=80 -tag=v1 -meta=a=b', 'Registered service: web'],
    [`services register ${file}`, 'Registered service: db'],
    ['catalog services -tags', /db +a\nweb +v1/],
    ['catalog nodes -service=web', /\nme +\w+ +127\.0\.0\.1 +dc1/],
    ['catalog datacenters', 'dc1'],
    ['maint -enable -service=web -reason=why', 'enabled'],
    ['maint', /web.*why/s],
    ['event -name=deploy now', 'Event ID'],
    ['watch -type=event', btoa('now')],
    [`services deregister ${file}`, 'Deregistered service: db'],
    ['reload', 'reload'],
    ['info', /services = 1/],
  ]) {
    t.match(await run(line), { code: 0, stdout }, line);
  }
  t.match(await run('watch -type=key'), { code: 1, stderr: 'needs a key' });
});

t.test('monitor shows the log until it is interrupted', async (t) => {
  const monitor = start('monitor');
  t.teardown(() => monitor.stop());
  await waitFor(() => http.put('/v1/agent/reload').then(() => monitor.stdout.includes('was reloaded')));
  t.equal((await monitor.stop('SIGINT')).code, 0);
});

for (const limit of [1, 2]) {
  t.test(`lock -n ${limit} lets no more than that run at once`, async (t) => {
    const log = join(scratchDirectory(), 'log');
    const child = `echo 1 >> ${log}; sleep 1; echo -1 >> ${log}`;
    const results = await Promise.all([1, 2, 3].map(() => start('lock', `-n=${limit}`, `jobs/${limit}`, child).exited));
    t.match(results, [{ code: 0 }, { code: 0 }, { code: 0 }]);
    const steps = readFileSync(log, 'utf8').trim().split('\n').map(Number);
    const running = steps.map((_, end) => steps.slice(0, end + 1).reduce((sum, step) => sum + step));
    t.strictSame([steps.length, running.every((count) => count <= limit)], [6, true]);
  });
}

t.test('a program whose lock is lost is stopped', async (t) => {
  const holder = start('lock', 'jobs/lost', 'echo started; sleep 60');
  t.teardown(() => holder.stop('SIGTERM'));
  await waitFor(() => holder.stdout);
  t.match(await run('lock -timeout=200ms jobs/lost true'), { code: 1, stderr: 'timed out' });
  await http.put(`/v1/session/destroy/${(await http.get('/v1/kv/jobs/lost/.lock')).json[0].Session}`);
  t.match((await holder.exited).stderr, 'the lock is lost');
});

t.test('an interrupted lock is held until all of its program has ended', async (t) => {
  const log = join(scratchDirectory(), 'log');
  const worker = `trap "sleep 1; echo first >> ${log}; exit" TERM; echo started; while :; do sleep 0.1; done`;
  const holder = start('lock', 'jobs/slow', `sh -c '${worker}'; true`);
  await waitFor(() => holder.stdout);
  const next = start('lock', 'jobs/slow', `echo second >> ${log}`);
  await Promise.all([holder.stop('SIGHUP'), next.exited]);
  t.equal(readFileSync(log, 'utf8'), 'first\nsecond\n');
});
