import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import t from 'tap';
import { mapping } from '../../internal/lib/async/steps.js';
import { authorizers, defineQueryRoute, joinedList, jsonList, KvEntry, listReply, param } from '../../sdk/index.js';
import { FakeClock, waitFor } from '../../sdk/testing.js';
import { CatalogService, serviceInstances } from '../../sdk/types.js';
import { guardedServer, rule } from '../support/acl.js';
import { must } from '../support/discovery.js';
import { setOp } from '../support/http.js';
import { serverFor, testType } from '../support/server.js';
import { streamFor } from '../support/streams.js';

const LARGE_TXNS = 'limits { txn_max_ops = 8192 txn_max_req_len = 4000000 }';
const Thing = testType('Thing');
const range = (length) => Array.from({ length }, (_, n) => n);

t.test('a long list is mapped and encoded again only where it has changed', async (t) => {
  const nameOf = (n) => `${n}`.padStart(5, '0');
  const counts = { mapped: 0, encoded: 0 };
  function* listing(view, { reads }) {
    const things = [];
    yield* view.scan(Thing, {}, (each) => things.push(each));
    const parts = view.mapInParts('test', things, (part) => {
      counts.mapped += part.length;
      const suffix = reads ? view.get(Thing, nameOf(0)).data.address : '';
      return jsonList(
        part,
        ({ id, data }) => ++counts.encoded && (data.address === 'hidden' ? undefined : id.name + data.address + suffix),
      );
    });
    return yield* mapping(parts, (lists) => ({ list: joinedList(lists) }));
  }
  const routes = [
    defineQueryRoute({
      path: '/v1/test',
      summary: 'List',
      params: { reads: param.flag },
      query: (view, params) => ({ steps: listing(view, params) }),
    }),
    defineQueryRoute({
      path: '/v1/plain',
      summary: 'List',
      query: (view) =>
        listReply(view, Thing, {}, ({ id, data }) => (data.address === 'hidden' ? undefined : id.name + data.address)),
    }),
  ];
  const { http, client } = await serverFor(t, { modules: [{ types: [Thing], routes }] });
  const write = (name, address = '') => client.write(Thing, { name, data: { address } });
  await Promise.all(range(9000).map((n) => write(nameOf(n), n < 300 && n > 0 ? 'hidden' : '')));
  let { index } = await http.get('/v1/test');

  const changes = {
    update: () => write(nameOf(4000), 'new'),
    insertion: () => write(`${nameOf(1000)}a`),
    'insertion at the start': () => write('0'),
    removal: () => client.delete(Thing, nameOf(1280)),
    'removal at the end': () => client.delete(Thing, nameOf(8999)),
    'empty first part': () => Promise.all([write(nameOf(0), 'hidden'), write('0', 'hidden')]),
  };
  for (const [name, change] of Object.entries(changes)) {
    Object.assign(counts, { mapped: 0, encoded: 0 });
    await change();
    const answer = await http.get(`/v1/test?index=${index}`);
    // The first 500 items are always encoded, to estimate the answer's size.
    t.ok(counts.mapped > 0 && counts.mapped <= 400 && counts.encoded <= 900, `${name}: ${JSON.stringify(counts)}`);
    t.ok(answer.text === (await http.get('/v1/plain')).text, 'it is what a fresh evaluation gives');
    ({ index } = answer);
  }
  t.ok((await http.get('/v1/test?pretty')).text === (await http.get('/v1/plain?pretty')).text);

  for (const address of ['-x', '-y']) {
    await write(nameOf(0), address);
    t.equal(
      (await http.get('/v1/test?reads')).json.at(-1),
      nameOf(8998) + address,
      'what read the state is not reused',
    );
  }
});

t.test('a reused part keeps neither earlier answers nor a permission that has lapsed', async (t) => {
  const clock = new FakeClock();
  const lapsesAt = clock.now().getTime() + 60_000;
  const [results, states] = [[], []];
  function* listing(view) {
    const things = [];
    yield* view.system.scan(Thing, {}, (each) => things.push(each));
    const parts = yield* view.mapInParts('test', things, (part) => {
      const shown = part.filter((each) => view.ifReadable(Thing, each));
      const list = jsonList(shown, ({ id }) => view.namespace && id.name);
      results.push(new WeakRef(list));
      return list;
    });
    states.push(view.source.state);
    return { list: joinedList(parts) };
  }
  const routes = [defineQueryRoute({ path: '/v1/test', summary: 'List', query: (view) => ({ steps: listing(view) }) })];
  const temporary = authorizers.add((view) => {
    const isGranted = !view.hasPassed(lapsesAt);
    return { allows: () => isGranted };
  });
  const { http, client } = await serverFor(t, {
    clock,
    modules: [{ types: [Thing], routes, extensions: [temporary] }],
  });
  const write = (n, address) => client.write(Thing, { name: `t${n}`, data: { address } });
  await Promise.all(range(9000).map((n) => write(n, '')));
  for (const round of range(6)) {
    await write(0, `${round}`);
    t.equal((await http.get('/v1/test')).json.length, 9000);
  }
  setFlagsFromString('--expose-gc');
  runInNewContext('gc')();
  t.ok(
    results.filter((each) => each.deref()).length <= Math.ceil(9000 / 128) + 1,
    'the parts that were replaced are gone',
  );
  t.strictSame([...new Set(states.map(({ resources }) => resources))], [0]);
  await clock.advance(61_000);
  t.strictSame((await http.get('/v1/test')).json, []);
});

t.test('the watchers of a large service follow its checks, its instances and their own permissions', async (t) => {
  const { root, grant, url } = await guardedServer(t, { config: LARGE_TXNS });
  const check = (n, Status) => ({
    Check: { Verb: 'set', Check: { Node: `n${n}`, CheckID: 'c', Name: 'c', ServiceID: 'web', Status } },
  });
  const instance = (n) => [
    { Node: { Verb: 'set', Node: { Node: `n${n}`, Address: '10.0.0.1' } } },
    { Service: { Verb: 'set', Node: `n${n}`, Service: { ID: 'web', Service: 'web' } } },
    check(n, 'passing'),
  ];
  const apply = (operations) => must(root.put('/v1/txn', operations));
  await apply(range(2000).flatMap(instance));
  const rules = rule('service', 'web', 'read') + rule('node_prefix', '', 'read');
  const user = await grant(rules + rule('node', 'n1500', 'deny'));
  const PATH = '/v1/health/service/web?passing';
  const stream = await streamFor(t, url, `${PATH}&stream`, { 'X-Consul-Token': root.token });
  t.equal((await stream.next()).data.length, 2000);

  let step = 0;
  const afterChange = async (change) => {
    const callers = [root, user];
    const before = await Promise.all(callers.map((each) => each.get(PATH)));
    const parked = callers.map((each, n) => each.get(`${PATH}&index=${before[n].index}`));
    await change();
    const answers = await Promise.all(parked);
    for (const [n, caller] of callers.entries())
      t.ok(answers[n].text === (await caller.get(`${PATH}&filter=Node.Node!=x${step++}`)).text);
    return answers.map(({ json, headers }) => [json.length, 'x-consul-results-filtered-by-acls' in headers]);
  };
  const counts = (all) => [
    [all, false],
    [all - 1, true],
  ];
  t.strictSame(await afterChange(() => apply([check(700, 'critical')])), counts(1999));
  t.strictSame(await afterChange(() => apply([check(1999, 'critical')])), counts(1998));
  t.strictSame(await afterChange(() => apply(instance(5000))), counts(1999));
  t.strictSame(await afterChange(() => apply([check(5000, 'critical')])), counts(1998), 'the new node is observed too');
  t.strictSame(await afterChange(() => must(root.put('/v1/catalog/deregister', { Node: 'n3' }))), counts(1997));
  for (const [name, node] of [
    ['delete', 'n700'],
    ['delete', 'n1999'],
    ['upsert', 'n5000'],
  ])
    t.match(await stream.next(), { name, data: { Node: { Node: node } } });

  await user.regrant(rules + rule('node_prefix', 'n1', 'deny'));
  t.notOk((await user.get(PATH)).json.some(({ Node }) => Node.Node.startsWith('n1')));
  await user.regrant(rules);
  t.strictSame((await user.get(PATH)).text, (await root.get(PATH)).text);
});

t.test("a check's update, and the status that follows it, need no new join", async (t) => {
  let reads = 0;
  const joined = (view) => ({ json: serviceInstances(view, 'web', { passing: true }).length });
  const counting = (view) => {
    const { derive } = view;
    return Object.assign(view, {
      derive: (each) => derive.call(view, { ...each, compute: (system) => ++reads && each.compute(system) }),
    });
  };
  const routes = [defineQueryRoute({ path: '/v1/test', summary: 'Count', query: (view) => joined(counting(view)) })];
  const { http, client } = await serverFor(t, { modules: [{ routes }] });
  for (const [Status, count] of [
    ['passing', 1],
    ['critical', 0],
    ['passing', 1],
  ]) {
    const Check = { Name: 'c', ServiceID: 'web', Status };
    await must(
      http.put('/v1/catalog/register', { Node: 'n', Address: '10.0.0.1', Service: { Service: 'web' }, Check }),
    );
    const reasonOf = ({ status }) => Object.values(status)[0]?.conditions[0].reason;
    await waitFor(
      async () =>
        reasonOf((await client.list(CatalogService, { prefix: 'n' })).find(({ data }) => data.name === 'web')) ===
        Status,
    );
    t.strictSame([(await http.get('/v1/test')).json, reads], [count, 1]);
  }
});

t.test('long lists, transactions and resumed streams let other requests through', async (t) => {
  const { http, client, url } = await serverFor(t, { config: LARGE_TXNS });
  const first = await streamFor(t, url, '/v1/kv/rare/?recurse&stream');
  const { id } = await first.next();
  const page = async (path) => (await must(http.get(path))).json;
  for (const tree of 'abc')
    await must(
      http.put(
        '/v1/txn',
        range(5000).map((n) => setOp(`big/${tree}${n}`, '')),
      ),
    );
  await must(http.put('/v1/kv/rare/k', 'v'));
  const resumed = await streamFor(t, url, '/v1/kv/rare/?recurse&stream', { 'Last-Event-ID': id });
  t.match(await resumed.next(), { name: 'upsert', data: { Key: 'rare/k' } });

  const turnsDuring = async (work) => {
    let [turns, isDone] = [0, false];
    const done = work.finally(() => {
      isDone = true;
    });
    for (; !isDone; turns++) await new Promise(setImmediate);
    return [await done, turns];
  };
  const [none, turns] = await turnsDuring(client.list(KvEntry, { filter: 'id.name == "none"' }));
  t.strictSame([none, turns > 1], [[], true], 'a list that a filter makes short still pauses');
  t.equal((await page('/api/kv/v1/entry')).resources.length, 15_001);
  const tree = await http.put('/v1/txn', [{ KV: { Verb: 'get-tree', Key: 'big/' } }]);
  t.strictSame([tree.json.Results.length, tree.json.Errors], [15_000, null]);
});
