import fc from 'fast-check';
import t from 'tap';
import { mapping, stepsOf } from '../../internal/lib/async/steps.js';
import { conversionFrom, defineQueryRoute, param } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { guardedServer, rule } from '../support/acl.js';
import { describedNode, must, register } from '../support/discovery.js';
import { serverFor, testType } from '../support/server.js';

const Thing = testType('Thing');

t.test(
  'a value is shared by different queries, updated for updates, and computed again for other changes',
  async (t) => {
    const calls = [];
    const addresses = {
      key: 'test.addresses',
      *compute(system) {
        calls.push('compute');
        const found = [];
        yield* system.scan(Thing, { prefix: 'in-' }, (each) => found.push(each));
        return found;
      },
      *update(former, replaced) {
        calls.push('update');
        yield;
        return former.map((each) => replaced.get(each) ?? each);
      },
    };
    function* answering(view) {
      return { json: (yield* view.derive(addresses)).map(({ data }) => data.address).join() };
    }
    const query = (view) => ({ steps: answering(view) });
    const routes = [defineQueryRoute({ path: '/v1/test', summary: 'Read', params: { n: param.string }, query })];
    const { http, client } = await serverFor(t, { config: 'node_name = "me"', modules: [{ types: [Thing], routes }] });
    await describedNode(http, 'me');
    const write = (name, address) => client.write(Thing, { name, data: { address } });
    let count = 0;
    const read = async () => [(await http.get(`/v1/test?n=${count++}`)).json, ...calls.splice(0)];

    await write('in-a', '1');
    t.strictSame(await read(), ['1', 'compute']);
    await write('out', '0');
    t.strictSame(await read(), ['1']);
    for (const address of ['2', '3']) await write('in-a', address);
    t.strictSame(await read(), ['3', 'update']);

    const { index } = await http.get('/v1/test');
    const parked = http.get(`/v1/test?index=${index}`);
    await http.get('/v1/test');
    await write('in-a', '4');
    t.strictSame([(await parked).json, ...calls.splice(0)], ['4', 'update']);

    const { bytes: snapshot } = await http.get('/v1/snapshot');
    await client.delete(Thing, 'in-a');
    t.strictSame(await read(), ['', 'compute']);
    await must(http.put('/v1/snapshot', snapshot));
    t.strictSame(await read(), ['4', 'compute']);
    for (let n = 0; n < 100; n++) await write('out', `${n}`);
    t.strictSame(await read(), ['4', 'compute'], 'it is not worth checking many changes for a small value');
  },
);

t.test(
  "whatever changes, a service's kept instances give the answer and the index that a new join gives",
  async (t) => {
    const { root, grant } = await guardedServer(t);
    const NAME = 'abcdefghijklmn';
    const limited = await grant(rule('service_prefix', '', 'read') + rule('node', 'n1', 'read'));
    const place = { Node: fc.constantFrom('n1', 'n2'), ID: fc.constantFrom('i1', 'i2') };
    const node = ({ Node }) => ({ Node, Address: '10.0.0.1', SkipNodeUpdate: true });
    const put = (path) => (body) => [`/v1/catalog/${path}`, body];
    const check = fc
      .record({
        ...place,
        CheckID: fc.constantFrom('c1', 'c2'),
        Status: fc.constantFrom('passing', 'critical'),
        isOwn: fc.boolean(),
      })
      .map(({ ID, CheckID, Status, isOwn, ...at }) => ({
        ...node(at),
        Check: { CheckID, Name: 'c', Status, ServiceID: isOwn ? ID : '' },
      }));
    const service = fc
      .record({ ...place, Service: fc.constantFrom(NAME, NAME, 'other'), Port: fc.constantFrom(1, 2) })
      .map(({ Node, ...Service }) => ({ ...node({ Node }), Service }));
    const change = fc.oneof(
      { weight: 8, arbitrary: check.map(put('register')) },
      { weight: 3, arbitrary: service.map(put('register')) },
      {
        weight: 1,
        arbitrary: fc
          .record({ Node: place.Node, Address: fc.constantFrom('10.0.0.2', '10.0.0.3') })
          .map(put('register')),
      },
      { weight: 1, arbitrary: fc.record({ Node: place.Node, ServiceID: place.ID }).map(put('deregister')) },
      { weight: 1, arbitrary: fc.record({ Node: place.Node, CheckID: fc.constant('c1') }).map(put('deregister')) },
    );
    // A name in a new mix of cases is the same service under a new key.
    const spelling = (n) => [...NAME].map((letter, at) => ((n >> at) & 1 ? letter.toUpperCase() : letter)).join('');
    const seen = async (client, path) => {
      const { text, index, headers } = await must(client.get(path));
      return { text, index, isFiltered: headers['x-consul-results-filtered-by-acls'] };
    };
    const [differences, answers] = [[], new Set()];
    for (const [n, changes] of fc.sample(fc.array(change, { minLength: 1, maxLength: 3 }), 150).entries()) {
      for (const [path, body] of changes) await root.put(path, body);
      for (const [client, route] of [
        [root, 'health'],
        [limited, 'health'],
        [limited, 'catalog'],
      ]) {
        const [kept, fresh] = [
          await seen(client, `/v1/${route}/service/${NAME}`),
          await seen(client, `/v1/${route}/service/${spelling(n + 1)}`),
        ];
        if (JSON.stringify(kept) !== JSON.stringify(fresh)) differences.push({ changes, kept, fresh });
        if (client === limited && kept.text.includes('n2')) differences.push({ hidden: kept });
        answers.add(kept.text);
      }
      const [compact, pretty] = [
        await root.get(`/v1/health/service/${NAME}`),
        await root.get(`/v1/health/service/${NAME}?pretty`),
      ];
      if (compact.text !== JSON.stringify(pretty.json)) differences.push({ compact, pretty });
    }
    t.strictSame(differences.slice(0, 1), []);
    t.ok(answers.size > 50, `${answers.size} different answers`);
  },
);

t.test('queries on copies of the state share one computation', async (t) => {
  let [runs, arrived] = [0, 0];
  const slow = {
    key: 'test.slow',
    *compute(system) {
      // The more it reads, the more of the server's own writes may come between the queries.
      for (let n = 0; n < 100; n++) system.get(Thing, `${n}`);
      runs++;
      while (arrived < 3) yield;
      return 'done';
    },
  };
  function* answering(view) {
    // More steps than a query may take before it is run in slices.
    for (let n = 0; n < 100; n++) yield;
    arrived++;
    return { json: yield* view.derive(slow) };
  }
  const query = (view) => ({ steps: answering(view) });
  const routes = [defineQueryRoute({ path: '/v1/test', summary: 'Read', params: { n: param.string }, query })];
  const { http } = await serverFor(t, { modules: [{ types: [Thing], routes }] });
  const ask = async (n) => (await http.get(`/v1/test?n=${n}`)).json;
  // Only a query on the same state, or a later one, can use what the first computes.
  const first = ask(1);
  await waitFor(() => runs === 1);
  const answers = await Promise.all([first, ask(2), ask(3)]);
  t.strictSame([answers, runs], [['done', 'done', 'done'], 1]);
});

t.test('a value of a type with two versions follows its updates in both', async (t) => {
  const same = (data) => data;
  const Later = testType('Thing', { version: 'v2', conversion: conversionFrom(Thing, { up: same, down: same }) });
  const routes = [Thing, Later].map((type) => {
    const derivation = {
      key: type.id,
      compute: (system) => stepsOf(system.list(type)),
      update: (former, replaced) => stepsOf(former.map((each) => replaced.get(each) ?? each)),
    };
    const query = (view) => ({ steps: mapping(view.derive(derivation), ([{ data }]) => ({ json: data.address })) });
    return defineQueryRoute({ path: `/v1/${type.id}`, summary: 'Read', query });
  });
  const { http, client } = await serverFor(t, { modules: [{ types: [Thing, Later], routes }] });
  for (const address of ['1', '2']) {
    await client.write(Later, { name: 'a', data: { address } });
    for (const { path } of routes) t.equal((await http.get(path)).json, address);
  }
});

t.test("a change to the node of an instance with another tag does not raise a query's index", async (t) => {
  const { http } = await serverFor(t);
  for (const tag of ['a', 'b']) await register(http, tag, { Service: { Service: 'web', Tags: [tag] } });
  const { index } = await http.get('/v1/health/service/web?tag=a');
  await register(http, 'b', { Check: { Name: 'disk', Status: 'critical' } });
  t.equal((await http.get('/v1/health/service/web?tag=a')).index, index);
});
