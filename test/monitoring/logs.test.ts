import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { RotatingFile } from '../../internal/lib/files/rotating-file.js';
import { mergingRepeats, Repeats } from '../../internal/lib/telemetry/repeats.js';
import { createClient, KvEntry } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { as, guardedServer, ROOT, rule } from '../support/acl.js';
import { agentFor, BINARY, FREE_PORTS, launch, praetor } from '../support/binary.js';
import { lookUp } from '../support/discovery.js';
import { grpcClient } from '../support/grpc.js';
import { httpClient, setOp } from '../support/http.js';
import { scratchDirectory } from '../support/server.js';

const KEY = { type: { group: 'kv', groupVersion: 'v1', kind: 'Entry' }, name: 'hidden' };

function recordingLog(logged) {
  const record = (level) => (fields, message) => logged.push({ level, message, ...fields });
  const log = Object.fromEntries(['debug', 'info', 'warn', 'error'].map((level) => [level, record(level)]));
  return Object.assign(log, { child: () => log });
}

t.test('a refused request is logged with its source and accessor, and its repeats are merged', async (t) => {
  const { http, root, grant, requestLog: logged, stop } = await guardedServer(t);
  const { token, created } = await grant(rule('key_prefix', 'open/', 'read'));
  const holder = as(http, token);
  for (let n = 0; n < 50; n++) await holder.put(`/v1/kv/closed/${n}`, 'v');
  await holder.get('/v1/kv/open/absent');
  await root.put('/v1/kv/k?cas=9', 'v');
  await holder.put('/v1/txn', [setOp('closed/txn', 'v')]);
  for (let n = 0; n < 100; n++) await http.get(`/v1/kv/a?token=guess-number-${n}`);
  await stop();
  await waitFor(() => logged.some(({ repeats }) => repeats === 49));
  const first = {
    level: 'warn',
    message: 'a request was refused',
    method: 'PUT',
    path: '/v1/kv/closed/0',
    status: 403,
  };
  const own = logged.filter(({ accessor }) => accessor === created.AccessorID);
  t.match(own, [
    { ...first, source: '127.0.0.1', reason: /Permission denied/ },
    { path: '/v1/txn' },
    { ...first, repeats: 49 },
  ]);
  t.equal(own.length, 3);
  t.equal(logged.filter(({ accessor }) => accessor === 'invalid').length, 19);
  t.match(
    logged.find(({ repeats, path }) => repeats && !path),
    { status: 403, repeats: 81 },
  );
});

t.test('at debug every request has a line, and no line has a secret', async (t) => {
  const logged = [];
  const options = { log: recordingLog(logged), ports: { grpc: 0, dns: 0 }, config: 'log_level = "debug"' };
  const { http, root, grant, addresses, url } = await guardedServer(t, options);
  const { token } = await grant(rule('key_prefix', '', 'read'));
  await root.get('/v1/kv/plain');
  await lookUp(addresses.dns[0], 'web.service.consul', 'SRV');
  await t.rejects(grpcClient(t, addresses.grpc[0]).read({ id: KEY }));
  const careless = [
    `/v1/kv/a?token=${token}`,
    `/v1/kv/${ROOT}`,
    `/v1/kv/a%3Ftoken=${token}`,
    `/v1/acl/token/${token}`,
    `/v1/acl/info/${token}`,
    `/v1/acl/tokn/${token}`,
    `/v1/kv/a?index=${token}`,
    `/v1/kv/a%ff?token=${token}`,
    `/api/acl/v1/Token/${token}`,
  ];
  for (const path of careless) await root.get(path);
  await root.put('/v1/acl/token', { SecretID: token });
  const watch = createClient({ url, token: 'unknown-token' }).watch(KvEntry);
  await t.rejects(watch[Symbol.asyncIterator]().next());
  await waitFor(() => logged.some(({ level, path }) => level === 'warn' && path?.endsWith('/WatchList')));
  await http.get('/v1/status/leader');
  await waitFor(() => logged.some(({ path }) => path === '/v1/status/leader'));
  const ended = logged.filter(({ level, ms }) => level === 'debug' && ms >= 0);
  t.match(
    ended.find(({ path }) => path === '/v1/kv/plain'),
    { method: 'GET', status: 404, accessor: /-/ },
  );
  t.match(
    ended.find(({ method }) => method === 'SRV'),
    { path: 'web.service.consul', status: 'NXDOMAIN' },
  );
  t.match(
    ended.find(({ method }) => method === 'Read'),
    { path: /kv.v1.Entry.*hidden/, status: 'permission_denied' },
  );
  for (const secret of [token, ROOT]) t.notMatch(JSON.stringify(logged), secret);
});

t.test('a monitor at debug sees the requests of an agent that logs at info', async (t) => {
  const agent = await agentFor(t, ['-dev', '-log-level=info']);
  const monitor = launch(process.execPath, [BINARY, 'monitor', '-log-level=debug', `-http-addr=${agent.address}`]);
  t.teardown(() => monitor.stop());
  await waitFor(async () => (await agent.http.get('/v1/kv/seen')) && monitor.stdout.includes('/v1/kv/seen'), 30_000);
  t.notMatch(agent.stdout, '/v1/kv/seen');
});

for (const form of ['json', 'text']) {
  t.test(`users' text cannot start a line of ${form}, on standard output or in the file`, async (t) => {
    const folder = scratchDirectory();
    const args = [
      'agent',
      '-dev',
      ...FREE_PORTS,
      `-log-json=${form === 'json'}`,
      `-log-file=${folder}/`,
      '-log-level=debug',
    ];
    const agent = launch(process.execPath, [BINARY, ...args]);
    t.teardown(() => agent.stop());
    const [, address] = await waitFor(() => /HTTP on ([\d.:]+)/.exec(agent.stdout), 30_000);
    const http = httpClient(`http://${address}`);
    const forged = 'x\nFORGED\r\x1b[2J\u0085FORGED\u2028FORGED';
    await http.get(`/v1/catalog/service/${encodeURIComponent(forged.slice(13))}?index=x`);
    await http.put('/v1/agent/service/register', { Name: 'web', ID: forged });
    await http.put(`/v1/kv/k?acquire=${encodeURIComponent(forged)}`, 'v');
    await agent.stop('SIGTERM');
    const file = readFileSync(join(folder, 'consul.log'), 'utf8');
    t.equal(file, agent.stdout);
    t.match(file, /FORGED/);
    t.notMatch(file, /^FORGED|(?!\n)[\p{Cc}\u2028]/mu);
  });
}

t.test('the file is rotated by size, and only so many old ones are kept', async (t) => {
  const folder = scratchDirectory();
  const flags = [`-log-file=${folder}/agent`, '-log-rotate-bytes=1000', '-log-rotate-max-files=2', '-log-level=debug'];
  const agent = await agentFor(t, ['-dev', ...flags]);
  for (let n = 0; n < 40; n++) await agent.http.get('/v1/kv/a');
  await agent.stop('SIGTERM');
  const names = readdirSync(folder).sort();
  t.match(names, [/^agent-\d+\.log$/, /^agent-\d+\.log$/, 'agent.log']);
  for (const name of names) t.ok(readFileSync(join(folder, name)).length <= 1000);

  writeFileSync(join(folder, 'plain'), '');
  const refused = await praetor(['agent', '-dev', ...FREE_PORTS, `-log-file=${folder}/plain/a.log`]);
  t.match(refused, { code: 1, stderr: /log_file cannot be opened/ });
});

t.test('a file that cannot be written is reported once, and the agent goes on', async (t) => {
  const agent = await agentFor(t, ['-dev', '-log-file=/dev/full']);
  t.equal((await agent.http.put('/v1/kv/a', 'v')).status, 200);
  await agent.stop('SIGTERM');
  t.equal(agent.stdout.match(/lines are missing from \/dev\/full/g).length, 1);
});

t.test('any repeated warning is merged, and a flood of different ones is cut short', async (t) => {
  const [logged, repeats] = [[], new Repeats()];
  const log = mergingRepeats(recordingLog(logged), repeats);
  for (let n = 0; n < 5; n++) log.warn({ key: 'a', err: new Error('no') }, 'same');
  for (let n = 0; n < 100; n++) log.error({ n }, 'different');
  for (let n = 0; n < 10_000; n++) log.warn({}, `message ${n}`);
  for (const state of ['up', 'down', 'up']) log.info({ state }, 'changed');
  repeats.flush();
  const linesOf = (wanted) => logged.filter(({ message }) => message === wanted);
  t.match(linesOf('same'), [
    { key: 'a', repeats: undefined },
    { key: 'a', repeats: 4 },
  ]);
  t.match(linesOf('different'), { length: 21, 20: { n: undefined, repeats: 80 } });
  t.equal(linesOf('changed').length, 3);
  t.ok(logged.length < 400);
});

t.test('the file goes on after its folder has been removed', async (t) => {
  const path = join(scratchDirectory(), 'logs', 'a.log');
  const file = new RotatingFile({ path, mode: 0o600, rotateBytes: 4, rotateMs: 1e9, keptFiles: 1 });
  file.append('one');
  rmSync(dirname(path), { recursive: true });
  file.append('two');
  file.close();
  t.equal(readFileSync(path, 'utf8'), 'two\n');
});
