import t from 'tap';
import { as, ROOT } from '../support/acl.js';
import { praetor } from '../support/binary.js';
import { consulCli } from '../support/consul.js';
import { fillConsul, READER } from '../support/consul-contents.js';
import { createSession, instance, must, passingNodes, register } from '../support/discovery.js';
import { eventually, grant, Migration } from '../support/migration.js';

const passes = (side, service) => passingNodes(side, service).then((nodes) => nodes.length > 0);

t.test('the bridge follows, outlasts failures, and keeps one home', async (t) => {
  const cluster = await new Migration(t, 1).start({ connect: { enabled: true } });
  const { consul, ours } = cluster;
  const [[server], [theirServer]] = [cluster.praetor.servers, cluster.servers];
  const session = await fillConsul(consul);
  await eventually(async () => (await consul.get('/v1/acl/tokens')).json.every(({ AccessorID }) => AccessorID));
  await must(ours.put('/v1/kv/own', 'x'));
  await must(
    ours.put('/v1/agent/service/register', { Name: 'ours', Check: { CheckID: 'beat', TTL: '1h', Status: 'passing' } }),
  );
  let bridge;

  await t.test('it does not start if that would lose data, or is asked wrongly', async (t) => {
    t.match(await server.cli(`join -token=${ROOT} ${theirServer.address}`), {
      code: 1,
      stderr: /it is a Consul agent.*migrate -follow/,
    });
    t.match(await consulCli(theirServer.url, 'join', server.host), { code: 1 });
    await eventually(() => /is a Consul agent/.test(server.log));
    t.match(await cluster.migrate('-follow', ...cluster.from), {
      code: 1,
      stderr: /Only in Praetor, of the keys: "own".*add -prune/s,
    });
    t.match(await cluster.migrate('-follow'), { code: 1, stderr: 'with -from' });
    t.match(await cluster.migrate('-follow', '-dry-run'), { code: 1, stderr: '-dry-run cannot be used with -follow' });
    t.match(await cluster.migrate('-cutover'), { code: 1, stderr: 'no migration is in progress' });
    t.equal((await ours.get('/v1/kv/own?raw')).text, 'x');
  });

  await t.test('it can be abandoned, which leaves Consul as it was', async (t) => {
    const nodes = async () => (await consul.get('/v1/catalog/nodes')).json.map(({ Node }) => Node).join();
    const before = await nodes();
    const first = await cluster.follow(...cluster.from, '-prune');
    await eventually(() => passes(consul, 'ours'));
    t.match(await cluster.migrate('-finish'), { code: 1, stderr: 'the cut-over is not done' });
    t.match(await cluster.migrate('-abandon'), { code: 0 });
    t.match(await first.exited, { code: 0 });
    await eventually(async () => (await nodes()) === before);
    t.equal((await ours.get('/v1/kv/own?raw')).text, 'x');
    t.same((await ours.get('/v1/catalog/service/web')).json, []);
    t.match(await cluster.migrate('-follow', ...cluster.from, '-prune'), { code: 1, stderr: 'add -start-over' });
    bridge = await cluster.follow(...cluster.from, '-prune', '-start-over', '-expire-after=3s');
  });

  await t.test("each side has the other's catalog, marked and not echoed", async (t) => {
    await eventually(() => passes(consul, 'ours'));
    const metaOf = async (side, node) =>
      (await side.get(`/v1/catalog/node/${node}`)).json.Node.Meta['praetor-mirror-of'];
    t.same(await Promise.all([consul, ours].flatMap((side) => ['s1', 'Outside'].map((node) => metaOf(side, node)))), [
      'praetor',
      undefined,
      undefined,
      'consul',
    ]);
    t.same(await passingNodes(ours, 'consul'), ['s1']);
    t.same(await passingNodes(consul, 'consul'), ['k1']);
    const start = performance.now();
    await must(ours.put('/v1/agent/check/fail/beat'));
    await register(consul, 'far', instance('db'));
    await eventually(async () => !(await passes(consul, 'ours')) && (await passes(ours, 'db')));
    t.comment(`changes crossed in ${Math.round(performance.now() - start)} ms`);
    await must(ours.put('/v1/agent/check/pass/beat'));
    await register(ours, 'through', instance('cache'));
    t.same(
      [await passes(consul, 'cache'), await passes(ours, 'cache')],
      [true, true],
      'an external node is registered in Consul',
    );
    await must(consul.put('/v1/catalog/deregister', { Node: 'through' }));
    await eventually(async () => (await ours.get('/v1/catalog/node/through')).json === null);
    t.ok((await ours.get('/v1/health/service/db')).index > (await consul.get('/v1/health/service/db')).index);
  });

  await t.test("keys and sessions are in Consul, under the caller's token", async (t) => {
    const reader = as(server.http, READER);
    t.same((await reader.get('/v1/kv/bytes')).text, (await consul.get('/v1/kv/bytes')).text);
    t.equal((await reader.put('/v1/kv/bytes', '')).status, 403);
    t.equal((await ours.get('/v1/kv/own')).status, 404);
    t.match(await server.http.get('/v1/kv/bytes?token=%20'), { status: 403, text: 'ACL not found' });
    const entry = { Kind: 'service-defaults', Name: 'guarded', Protocol: 'tcp' };
    await must(ours.put('/v1/config', entry));
    const { ModifyIndex } = (await ours.get('/v1/config/service-defaults/guarded')).json;
    t.equal((await ours.put(`/v1/config?cas=${ModifyIndex}`, { ...entry, Protocol: 'http' })).json, true);
    t.equal((await server.http.get('/v1/catalog/services')).text, '{}');
    await eventually(async () => (await consul.get('/v1/health/node/s1')).text.includes('serfHealth'));
    const id = await createSession(ours);
    t.match((await consul.get(`/v1/session/info/${id}`)).json, [{ Node: 's1' }]);
    t.equal((await ours.put(`/v1/kv/ours?acquire=${id}`, 'held')).json, true);
    t.match(await ours.put('/v1/kv/k?ttl=1m', ''), { status: 400, text: 'which has no ?ttl' });
    t.match(await ours.put('/v1/snapshot', 'x'), { status: 400, text: "through one of Consul's servers" });
    t.match(await ours.del('/api/kv/v1/entry/own'), { status: 412, text: 'kept in Consul' });
    t.notMatch((await ours.get('/api/operator/v1/migration/consul')).text, ROOT);
  });

  await t.test('ACL objects and intentions follow Consul, wherever they are written', async (t) => {
    const made = await grant(server.http, 'service_prefix "" { policy = "read" } node_prefix "" { policy = "read" }');
    t.equal(await passes(made, 'db'), true, 'a token works as soon as it is made');
    await must(consul.del(`/v1/acl/token/${made.created.AccessorID}`));
    await eventually(async () => (await made.get('/v1/acl/token/self')).status === 403);
    await must(
      consul.post('/v1/connect/intentions', {
        SourceName: 'a',
        DestinationName: 'b',
        Action: 'allow',
        SourceType: 'consul',
      }),
    );
    await eventually(async () => (await ours.get('/v1/connect/intentions/check?source=a&destination=b')).json.Allowed);
  });

  await t.test('if the bridge dies, mirrors expire on both sides, and keys and locks go on', async (t) => {
    await bridge.stop();
    await eventually(async () => !(await passes(consul, 'ours')) && !(await passes(ours, 'db')));
    t.match((await ours.get('/v1/kv/ours')).json, [{ Session: String }]);
    await must(consul.put('/v1/catalog/deregister', { Node: 'far' }));
    await register(consul, 'near', instance('db'));
    bridge = await cluster.follow();
    await eventually(async () => (await passes(consul, 'ours')) && (await passingNodes(ours, 'db')).join() === 'near');
  });

  await t.test('it resumes after an outage of either side', async (t) => {
    await theirServer.stop();
    t.match(await ours.get('/v1/kv/ours'), { status: 503, text: 'cannot reach Consul' });
    await eventually(async () => (await cluster.migrate('-status')).stdout.includes('cannot reach Consul'));
    await theirServer.switchTo('consul');
    await server.stop();
    await server.start();
    await eventually(() => register(consul, 'after', instance('queue')));
    await eventually(async () => (await passes(ours, 'queue')) && (await passes(consul, 'ours')));
    await eventually(async () => (await cluster.migrate('-status')).code === 0);
  });

  await t.test('a cut-over that is refused, too slow or killed leaves Consul the home', async (t) => {
    const stuck = await createSession(consul);
    t.match(await cluster.migrate('-cutover'), { code: 1, stderr: `sessions belong to Consul's servers "k1"` });
    await must(consul.put(`/v1/session/destroy/${stuck}`));
    t.match(await cluster.migrate('-cutover', '-dry-run'), { code: 0, stdout: 'Nothing stands in the way' });
    // A bridge that does not answer keeps the cut-over waiting, with writes held.
    bridge.child.kill('SIGSTOP');
    t.match(await cluster.migrate('-cutover', '-max-pause=200ms'), { code: 1, stderr: 'Consul is still the home' });
    const killed = cluster.launch('-cutover', '-max-pause=2s');
    await eventually(async () => (await cluster.status()).WritesHeld);
    await killed.stop();
    t.equal((await ours.put('/v1/kv/meanwhile', 'kept')).json, true);
    t.equal((await consul.get('/v1/kv/meanwhile?raw')).text, 'kept');
    t.match(await cluster.status(), { Home: 'consul', WritesHeld: false });
    bridge.child.kill('SIGCONT');
    await must(consul.del('/v1/kv/bytes'));
    await eventually(async () => (await cluster.migrate('-status')).code === 0);
  });

  await t.test('the cut-over brings everything, and later writes to Consul are reported', async (t) => {
    const [keys, queries] = [await consul.get('/v1/kv/?recurse'), await consul.get('/v1/query')];
    const indexes = () =>
      Promise.all(
        ['kv/nothing', 'kv/l?keys', `session/info/${session}`, 'session/node/nobody'].map(
          async (path) => (await ours.get(`/v1/${path}`)).index,
        ),
      );
    const before = await indexes();
    const cutOver = cluster.launch('-cutover');
    for (let n = 0; cutOver.code === undefined; n++)
      await register(ours, 'near', instance('db', 'passing', { Tags: [String(n)] }));
    t.match(cutOver, { code: 0, stdout: 'and 2 sessions' });
    t.same((await ours.get('/v1/kv/?recurse')).json, keys.json);
    t.equal((await ours.get('/v1/query')).json.length, queries.json.length);
    t.match((await ours.put(`/v1/session/renew/${session}`)).json, [{ TTL: '1h', Behavior: 'delete' }]);
    t.notMatch((await ours.get('/v1/health/service/web')).text, 'praetor-mirror');
    await server.stop();
    await server.start();
    t.same(
      (await indexes()).filter((index, n) => index < before[n]),
      [],
      'no index falls, also after a restart',
    );
    t.match(await cluster.migrate('-abandon'), { code: 1, stderr: 'cannot be undone' });
    const { created } = await grant(server.http, '');

    await must(consul.put(`/v1/session/destroy/${session}`));
    await must(consul.put('/v1/kv/stray', ''));
    await must(consul.del('/v1/kv/meanwhile'));
    await register(consul, 'late', instance('late'));
    const expected = [
      'Written to Consul since the cut-over: the key "stray"',
      'Deleted from Consul since the cut-over: 1 of its keys',
      'Written to Consul since the cut-over: the external node "late"',
    ];
    await eventually(async () => (await cluster.status()).StrayWrites.join() === expected.join());
    t.match(await cluster.migrate('-status'), { code: 1, stdout: expected[0] });
    t.equal((await ours.get('/v1/kv/stray')).status, 404);
    t.equal((await ours.get(`/v1/acl/token/${created.AccessorID}`)).status, 200, 'Praetor no longer follows Consul');
    t.match(await cluster.migrate('-finish'), { code: 0, stderr: expected[0] });
    t.same([await passes(ours, 'db'), (await ours.get('/v1/catalog/node/k1')).json], [true, null]);
    t.match(await praetor(['migrate', '-status', '-http-addr', server.url, '-token', ROOT]), {
      code: 1,
      stderr: 'no migration',
    });
  });
});
