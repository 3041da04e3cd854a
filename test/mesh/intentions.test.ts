import t from 'tap';
import { guardedServer, rule } from '../support/acl.js';
import { praetor } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { intend } from '../support/mesh.js';
import { serverFor } from '../support/server.js';

const BASE = '/v1/connect/intentions';
const allows = async (http, source, destination) =>
  (await must(http.get(`${BASE}/check?source=${source}&destination=${destination}`))).json.Allowed;

t.test('older clients create, change and delete by ID', async (t) => {
  const { http } = await serverFor(t);
  const body = { SourceName: 'a', DestinationName: 'b', Action: 'deny', Meta: { why: 'audit' } };
  const { ID } = (await must(http.send('POST', BASE, body))).json;
  t.match(await http.send('POST', BASE, body), { status: 409, text: /duplicate/ });
  const read = (await http.get(`${BASE}/${ID}`)).json;
  t.match(read, { ID, ...body, Precedence: 9, CreatedAt: /^20/ });
  await must(http.put(`${BASE}/${ID}`, { ...read, SourceName: 'c' }));
  t.strictSame([await allows(http, 'a', 'b'), await allows(http, 'c', 'b')], [true, false]);
  await must(http.del(`${BASE}/${ID}`));
  t.equal((await http.get('/v1/config/service-intentions/b')).status, 404, 'the entry goes with its last source');
});

t.test('writers of one destination lose nothing to each other', async (t) => {
  const { http } = await serverFor(t);
  await Promise.all(Array.from({ length: 30 }, (_, n) => intend(http, `s${n}`, 'b', 'deny')));
  t.equal((await http.get(BASE)).json.length, 30);
});

t.test("the default is the ACLs', unless default_intention_policy says", async (t) => {
  t.equal(await allows((await guardedServer(t)).root, 'a', 'b'), false);
  t.equal(
    await allows((await guardedServer(t, { config: 'default_intention_policy = "allow"' })).root, 'a', 'b'),
    true,
  );
  t.equal(await allows((await serverFor(t, { config: 'default_intention_policy = "deny"' })).http, 'a', 'b'), false);
});

t.test('a source is of one namespace, unless it says *', async (t) => {
  const { http } = await serverFor(t);
  await intend(http, '*/*', 'b', 'deny');
  await intend(http, 'team/*', 'b', 'allow');
  await intend(http, 'team/a', 'b', 'deny');
  t.strictSame(await Promise.all(['a', 'team/a', 'team/c'].map((source) => allows(http, source, 'b'))), [
    false,
    false,
    true,
  ]);
  t.strictSame(
    (await http.get(BASE)).json.map(({ Precedence }) => Precedence),
    [9, 8, 7],
  );
});

t.test("they are written by the destination's owner, and read by the owners of both ends", async (t) => {
  const { root, grant } = await guardedServer(t);
  const put = async (http, source, destination) =>
    (await http.put(`${BASE}/exact?source=${source}&destination=${destination}`, { Action: 'allow' })).status;
  const owner = await grant(rule('service', 'b', 'read', 'intentions = "write"'));
  const almostAll = await grant(
    rule('service_prefix', '', 'read', 'intentions = "write"') + rule('service', 'vault', 'read'),
  );
  const caller = await grant(rule('service', 'a', 'write'));
  t.strictSame(
    [
      await put(owner, 'a', 'b'),
      await put(caller, 'a', 'c'),
      await put(caller, 'b', 'a'),
      await put(almostAll, 'a', '*'),
    ],
    [200, 403, 403, 403],
  );
  t.equal(await put(almostAll, 'a', 'Vault'), 403, 'in no letter case');
  await intend(root, 'x', 'b', 'deny');
  const seen = await caller.get(BASE);
  t.strictSame(
    [seen.json.map(({ SourceName }) => SourceName), seen.headers['x-consul-results-filtered-by-acls']],
    [['a'], 'true'],
  );
});

t.test('a certificate of another trust domain is not authorized', async (t) => {
  const { http } = await serverFor(t);
  const { TrustDomain } = (await http.get('/v1/connect/ca/roots')).json;
  const ask = async (domain) =>
    (
      await http.send('POST', '/v1/agent/connect/authorize', {
        Target: 'b',
        ClientCertURI: `spiffe://${domain}/ns/default/dc/dc1/svc/a`,
      })
    ).json.Authorized;
  t.strictSame([await ask(TrustDomain), await ask('other.consul')], [true, false]);
});

t.test('the commands', async (t) => {
  const { url } = await serverFor(t);
  const run = (verb, ...args) => praetor(['intention', verb, '-http-addr', url, ...args]);
  t.match(await run('create', '-deny', '-meta', 'why=audit', 'a', 'b'), { code: 0, stdout: 'Created: a => b (deny)' });
  t.match(await run('create', 'a', 'b'), { code: 1, stderr: /duplicate/ });
  t.match((await run('get', 'a', 'b')).stdout, /Action: +deny\nID: .*\nMeta\[why\]: +audit/);
  t.match(await run('create', '-replace', 'a', 'b'), { code: 0 });
  t.match((await run('list')).stdout, /a +allow +b +9/);
  t.equal((await run('match', '-source', 'a')).stdout, 'a => b (allow)\n');
  await run('delete', 'a', 'b');
  t.match(await run('get', 'a', 'b'), { code: 1, stderr: /not found/ });
});
