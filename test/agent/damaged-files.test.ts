import { randomBytes } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, durable, FREE_PORTS, praetor } from '../support/binary.js';
import { must, passingNodes } from '../support/discovery.js';
import { scratchDirectory } from '../support/server.js';

const SECRET = 'hunter2-hunter2';
const KEY = randomBytes(32).toString('base64');
const CONFIG = `encrypt = "${KEY}" acl { enabled = true default_policy = "allow" enable_token_persistence = true }`;
const argsFor = (directory, more = '') => [...durable(directory), '-node=me', '-hcl', `${CONFIG} ${more}`];
const PASSING = { TTL: '1h', Status: 'passing' };

const original = scratchDirectory();
await t.test('an agent stores its services, checks, tokens and members', async (t) => {
  const { http, stop } = await agentFor(t, argsFor(original));
  const register = (Name, more) => must(http.put('/v1/agent/service/register', { Name, Check: PASSING, ...more }));
  await register('web', { Port: 80, Connect: { SidecarService: { Check: PASSING } } });
  for (const name of ['db', 'cache']) await register(name, {});
  await register('api', { Checks: [PASSING] });
  await must(http.put('/v1/agent/check/register', { Name: 'disk', ...PASSING }));
  await must(http.put('/v1/agent/service/maintenance/cache?enable=true'));
  await must(http.put('/v1/agent/token/replication', { Token: SECRET }));
  await waitFor(() => existsSync(join(original, 'event-index')));
  await stop('SIGTERM');
  t.equal(readdirSync(join(original, 'check-results')).length, 7);
});

function copy() {
  const directory = scratchDirectory();
  cpSync(original, directory, { recursive: true });
  return directory;
}

function fileOf(directory, folder, id) {
  const files = readdirSync(join(directory, folder)).map((name) => join(directory, folder, name));
  return files.find((file) => file.endsWith('.json') && readFileSync(file, 'utf8').includes(`"id":"${id}"`));
}

const rewrite = (file, change) => writeFileSync(file, change(readFileSync(file, 'utf8')));
const errorsOf = ({ stdout }) =>
  stdout
    .split('\n')
    .filter((line) => /"level":(50|"error")/.test(line))
    .map((line) => JSON.parse(line));
const idsAt = async ({ http }, path) => Object.keys((await http.get(`/v1/agent/${path}`)).json).sort();
const statusOf = async ({ http }, id) => (await http.get('/v1/agent/checks')).json[id].Status;
const contentsOf = (directory) =>
  readdirSync(directory, { recursive: true })
    .sort()
    .map((name) => [name, statSync(join(directory, name)).isFile() && readFileSync(join(directory, name), 'hex')]);

for (const [what, damage] of [
  ['empty', () => ''],
  ['truncated', (text) => `${text.slice(0, -1)},"token":"${SECRET}`],
  ['zero-filled', (text) => '\0'.repeat(text.length)],
  ['of the wrong shape', () => `{"time":"${SECRET}","news":"${SECRET}","default":["${SECRET}"]}`],
  ['null', () => 'null'],
]) {
  t.test(`files that are ${what} are set aside and named, and the agent starts`, async (t) => {
    const directory = copy();
    writeFileSync(join(directory, 'lan.members'), '{"news":[]}', { mode: 0o644 });
    writeFileSync(join(directory, 'wan.members'), '{"news":[]}', { mode: 0o644 });
    const files = [
      fileOf(directory, 'services', 'db'),
      fileOf(directory, 'checks', 'disk'),
      fileOf(directory, 'check-results', 'default/service:api:1'),
      ...['acl-tokens.json', 'event-index', 'lan.members', 'wan.members'].map((name) => join(directory, name)),
    ].sort();
    for (const file of files) rewrite(file, damage);
    const damaged = files.map((file) => readFileSync(file, 'utf8'));

    const agent = await agentFor(t, argsFor(directory));
    const reports = errorsOf(agent).filter(({ keptAs }) => keptAs);
    t.strictSame(reports.map(({ file }) => file).sort(), files);
    t.strictSame(
      files.map((file) => [readFileSync(`${file}.damaged-1`, 'utf8'), statSync(`${file}.damaged-1`).mode & 0o777]),
      damaged.map((text) => [text, 0o600]),
    );
    t.notMatch(agent.stdout + agent.stderr, 'hunter2');
    t.strictSame(await idsAt(agent, 'services'), ['api', 'cache', 'web', 'web-sidecar-proxy']);
    t.equal(await statusOf(agent, 'service:api:1'), 'critical', 'a lost result is not taken from the definition');
    t.equal(await statusOf(agent, 'service:web'), 'passing');
  });
}

t.test('a definition that would be refused is set aside, and never over an earlier file', async (t) => {
  const directory = copy();
  const [db, api, disk] = [
    fileOf(directory, 'services', 'db'),
    fileOf(directory, 'services', 'api'),
    fileOf(directory, 'checks', 'disk'),
  ];
  rewrite(db, (text) => text.replace('"id":', '"port":70000,"id":'));
  rewrite(api, (text) => text.replace('"id":"api"', '"id":"apj"'));
  rewrite(disk, (text) => text.replace('"type":"ttl"', '"type":"http"'));
  writeFileSync(`${db}.damaged-1`, 'earlier');
  writeFileSync(`${db}.tmp`, '');
  const agent = await agentFor(t, argsFor(directory));
  t.strictSame(
    errorsOf(agent)
      .flatMap(({ keptAs }) => keptAs ?? [])
      .sort(),
    [`${db}.damaged-2`, `${api}.damaged-1`, `${disk}.damaged-1`].sort(),
  );
  t.equal(readFileSync(`${db}.damaged-1`, 'utf8'), 'earlier');
  t.notOk(existsSync(`${db}.tmp`));
});

t.test('a lost service takes its sidecar and checks along, and its configured check stops no start', async (t) => {
  const directory = copy();
  const args = argsFor(directory, 'check { id = "extra" service_id = "web" ttl = "1h" }');
  writeFileSync(fileOf(directory, 'services', 'web'), '');
  const first = await agentFor(t, args);
  t.strictSame(
    errorsOf(first)
      .flatMap(({ service, check, sidecar }) => (service === 'web' ? [check ?? sidecar] : []))
      .sort(),
    ['extra', 'service:web', 'service:web-sidecar-proxy', 'web-sidecar-proxy'],
  );
  await first.stop();

  const agent = await agentFor(t, args);
  t.match(errorsOf(agent), { length: 1, 0: { check: 'extra' } });
  t.strictSame(await idsAt(agent, 'services'), ['api', 'cache', 'db']);
  await waitFor(async () => !('web' in (await agent.http.get('/v1/catalog/services')).json));
  await must(agent.http.put('/v1/agent/service/register', { Name: 'web' }));
  await must(agent.http.put('/v1/agent/reload'));
  t.strictSame(
    (await idsAt(agent, 'checks')).filter((id) => /web|extra/.test(id)),
    ['extra'],
  );
});

t.test('a service that lost a check or its maintenance stays critical until that is put right', async (t) => {
  const directory = copy();
  for (const id of ['service:db', 'service:api:2', '_service_maintenance:cache'])
    writeFileSync(fileOf(directory, 'checks', id), '');
  await (await agentFor(t, argsFor(directory))).stop();

  const agent = await agentFor(t, argsFor(directory));
  const { http } = agent;
  const passing = async () =>
    (await Promise.all(['db', 'api', 'cache'].map((name) => passingNodes(http, name)))).flat();
  t.strictSame(errorsOf(agent), []);
  await waitFor(async () => (await passing()).length === 0);
  await must(http.put('/v1/agent/service/register', { Name: 'db', Check: PASSING }));
  await must(http.put('/v1/agent/check/pass/service:db'));
  await must(http.put('/v1/agent/check/deregister/service:api:2'));
  await must(http.put('/v1/agent/service/maintenance/cache?enable=false'));
  t.strictSame(await passing(), ['me', 'me', 'me']);
});

const unreadable = (path) => {
  rmSync(path, { force: true });
  mkdirSync(path);
};

for (const [name, damage, message] of [
  ['lan.keyring', (path) => rewrite(path, (text) => text.slice(0, -3)), /lan\.keyring is damaged\. Copy that file/],
  ['wan.keyring', (path) => writeFileSync(path, '[]'), /wan\.keyring is damaged\. Copy that file/],
  ['node-id', (path) => writeFileSync(path, ''), /node-id is damaged.*Write this node's ID into it/],
  ['event-index', unreadable, /event-index cannot be read: EISDIR/],
  ['checks/a.json', unreadable, /a\.json cannot be read: EISDIR/],
  ['rocksdb/CURRENT', (path) => rmSync(path), /is damaged/],
]) {
  t.test(`an unusable ${name} stops the start, and nothing is set aside`, async (t) => {
    const directory = copy();
    for (const file of [fileOf(directory, 'services', 'db'), join(directory, 'acl-tokens.json')])
      writeFileSync(file, '');
    damage(join(directory, name));
    const before = contentsOf(directory);
    const { code, stderr } = await praetor(['agent', ...FREE_PORTS, ...argsFor(directory)]);
    t.match({ code, stderr }, { code: 1, stderr: message });
    t.notMatch(stderr, KEY.slice(0, 8));
    t.strictSame(contentsOf(directory), before);
  });
}

t.test('a server whose node-id was deleted says that it takes a new one', async (t) => {
  const directory = copy();
  rmSync(join(directory, 'node-id'));
  t.match((await agentFor(t, argsFor(directory))).stdout, 'node-id is missing, so this server takes a new node ID');
});
