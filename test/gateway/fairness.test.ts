import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { create, equals } from '@bufbuild/protobuf';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import t from 'tap';
import { InstancesResponseSchema } from '../../gen/praetor/catalog/v1/calls_pb.js';
import { turnOf } from '../../internal/lib/async/fair-turns.js';
import { atOnce, within } from '../../internal/lib/async/steps.js';
import { AcceptPriority } from '../../internal/lib/net/accept-priority.js';
import { decodingInSteps, encodingInSteps } from '../../internal/lib/protobuf/long-lists.js';
import { defineCommand, defineQueryRoute, defineRoute, param } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { createSession, lookUp, must } from '../support/discovery.js';
import { serverFor, testType } from '../support/server.js';
import { streamFor } from '../support/streams.js';

const INSTANCES = 3000;
const Thing = testType('Thing');

t.test('callers take turns, one in each turn of the event loop, however many requests they have', async (t) => {
  const order = [];
  const turns = [...'aaabc'].map((caller) => turnOf(caller).then(() => order.push(caller)));
  setImmediate(() => order.push('short'));
  await Promise.all(turns);
  t.strictSame(order, ['a', 'short', 'b', 'c', 'a', 'a']);
});

t.test('requests wait while connections arrive in every turn, but not for ever', async (t) => {
  const turn = () => new Promise(setImmediate);
  const served = [];
  const patient = new AcceptPriority(60_000);
  const handle = (name) => patient.hold(() => served.push(name));
  handle('before');
  for (let n = 0; n < 3; n++) {
    patient.accepted();
    handle(n);
    await turn();
  }
  t.strictSame(served, ['before']);
  await turn();
  handle('after');
  t.strictSame(served.splice(0), ['before', 0, 1, 2, 'after']);

  const hasty = new AcceptPriority(5);
  hasty.accepted();
  hasty.hold(() => served.push('held'));
  for (const end = Date.now() + 10_000; served.length === 0 && Date.now() < end; await turn()) hasty.accepted();
  t.strictSame(served, ['held']);
});

t.test('clients that connect together, and half-close after their requests, are all answered', async (t) => {
  // node:http drops the answer to such a client.
  const { url } = await serverFor(t, { config: 'http_config { fast_path = true }' });
  const send = (request) => text(connect(new URL(url).port, '127.0.0.1').end(request));
  const requests = Array.from({ length: 40 }, (_, n) =>
    n % 2
      ? 'GET /v1/kv/?keys HTTP/1.1\r\nHost: x\r\n\r\n'
      : `PUT /v1/kv/${n} HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\n\r\nv`,
  );
  await send(requests[0]);
  const answers = await Promise.all(requests.map(send));
  t.strictSame([...new Set(answers.map((answer) => answer.slice(0, 12)))], ['HTTP/1.1 200']);
});

t.test('a service too large for one turn behaves as a small one does', async (t) => {
  const { http, url, addresses } = await serverFor(t, {
    config: 'limits { txn_max_ops = 4096 txn_max_req_len = 4000000 }',
    ports: { dns: 0 },
  });
  const nodeOf = (n) => ({ Node: `n${n}`, Address: `10.0.${n >> 8}.${n & 255}` });
  for (let from = 0; from < INSTANCES; from += 1000) {
    const operations = Array.from({ length: 1000 }, (_, n) => from + n).flatMap((n) => [
      { Node: { Verb: 'set', Node: nodeOf(n) } },
      {
        Service: { Verb: 'set', Node: `n${n}`, Service: { ID: 'web', Service: 'web', Tags: n === 7 ? ['rare'] : [] } },
      },
    ]);
    await must(http.put('/v1/txn', operations));
  }
  const PATH = '/v1/health/service/web?passing&cached';
  const fail = (n) =>
    must(http.put('/v1/catalog/register', { ...nodeOf(n), Check: { Name: 'up', Status: 'critical' } }));
  const first = await http.get(PATH);
  t.equal(first.json.length, INSTANCES);
  t.equal((await http.get(PATH)).headers['x-cache'], 'HIT', 'its answer is kept');

  const parked = http.get(`${PATH}&index=${first.index}`);
  await http.get(PATH);
  await fail(999);
  t.equal((await parked).json.length, INSTANCES - 1, 'a change to what it read last wakes it');

  for (const n of [1, 2, 3]) {
    const path = `${PATH}&filter=Node.Node!=x${n}`;
    const earlier = http.get(path);
    await fail(n);
    t.equal((await http.get(path)).json.length, INSTANCES - 1 - n, 'a read sees the write before it');
    await earlier;
  }

  const stream = await streamFor(t, url, '/v1/health/service/web?stream&passing');
  const snapshot = await stream.next();
  t.equal(snapshot.data.length, INSTANCES - 4);
  await fail(4);
  const resumed = await streamFor(t, url, '/v1/health/service/web?stream&passing', { 'Last-Event-ID': snapshot.id });
  for (const each of [stream, resumed]) {
    t.match(await each.next(), { name: 'delete', data: { Node: { Node: 'n4' } } });
    each.close();
  }

  const Coord = { Vec: Array(8).fill(0), Error: 1, Adjustment: 0, Height: 0.001 };
  await must(http.put('/v1/coordinate/update', { Node: 'n2000', Coord }));
  for (const path of ['nodes', 'service/web'])
    t.equal((await http.get(`/v1/catalog/${path}?near=n2000`)).json[0].Node, 'n2000');

  await must(http.send('POST', '/v1/query', { Name: 'all', Service: { Service: 'web' } }));
  t.match((await http.get('/v1/query/all/execute')).json, { Service: 'web', Nodes: { length: INSTANCES - 5 } });
  const pretty = await http.get('/v1/query/all/execute?pretty&limit=2');
  t.equal(pretty.text, `${JSON.stringify(pretty.json, undefined, 4)}\n`);
  t.equal((await lookUp(addresses.dns[0], 'all.query.consul', 'SRV')).data.length, 3);

  const resolve = async (name, type = 'A') => (await lookUp(addresses.dns[0], `${name}.service.consul`, type)).data;
  const seen = new Set();
  for (let n = 0; n < 10; n++) for (const address of await resolve('web')) seen.add(address);
  t.ok(seen.size > 20 && seen.size <= 30, 'DNS gives three records, drawn anew each time');
  t.equal((await resolve('web', 'SRV')).length, 3);
  for (const [name, type] of [
    ['web', 'AAAA'],
    ['none.web', 'A'],
  ])
    t.strictSame(await resolve(name, type), []);
  t.strictSame(await resolve('rare.web'), ['10.0.0.7']);
  await fail(7);
  t.strictSame(await resolve('rare.web'), []);
});

t.test("small reads, and another caller's long query, do not wait for one caller's many long queries", async (t) => {
  const begun = new Set();
  let mayEnd = false;
  function* working({ n, steps }) {
    begun.add(n);
    for (let step = 0; steps ? step < steps : !mayEnd; step++) yield;
    return { json: n };
  }
  const params = { n: param.string, steps: param.uint64 };
  const routes = [
    defineQueryRoute({ path: '/v1/test', summary: 'Work', params, query: (_, all) => ({ steps: working(all) }) }),
  ];
  const { http } = await serverFor(t, { modules: [{ routes }] });
  const heavy = Array.from({ length: 10 }, (_, n) => http.get(`/v1/test?n=${n}`));
  try {
    await waitFor(() => begun.size === heavy.length);
    t.equal((await http.get('/v1/kv/small')).status, 404);
    t.equal((await http.get('/v1/test?n=other&steps=1000', { 'X-Consul-Token': 'other' })).json, 'other');
  } finally {
    mayEnd = true;
  }
  t.strictSame(
    (await Promise.all(heavy)).map(({ json }) => json),
    [...'0123456789'],
  );
});

t.test('a message with a long list is encoded and decoded in steps', async (t) => {
  const instances = Array.from({ length: 2000 }, (_, n) => ({ node: { data: { name: `n${n}` }, createIndex: n } }));
  const message = create(InstancesResponseSchema, { instances });
  const bytes = atOnce(encodingInSteps(InstancesResponseSchema, message));
  const decoding = decodingInSteps(InstancesResponseSchema, bytes);
  t.equal(within(1, decoding), undefined);
  t.ok(equals(InstancesResponseSchema, atOnce(decoding), message));
  t.throws(() => atOnce(decodingInSteps(InstancesResponseSchema, bytes.subarray(0, -1))));
});

t.test('a session is renewed during a long command, while other writes wait', async (t) => {
  let [runs, mayEnd] = [0, false];
  const long = defineCommand({
    name: 'test.long',
    input: EmptySchema,
    output: EmptySchema,
    *run() {
      runs++;
      while (!mayEnd) yield;
      return {};
    },
  });
  const dishonest = defineCommand({
    ...long,
    name: 'test.dishonest',
    changesNothing: true,
    run: (tx) => tx.write(Thing, { name: 'x', data: {} }) && {},
  });
  const commands = [long, dishonest];
  const routes = commands.map((command) =>
    defineRoute({
      method: 'PUT',
      path: `/v1/${command.name}`,
      summary: 'Run it',
      handle: (request) => request.run(command, {}).then(() => ({})),
    }),
  );
  const { http, client } = await serverFor(t, { modules: [{ types: [Thing], commands, routes }] });
  const session = await createSession(http, { TTL: '10s' });
  const running = must(http.put('/v1/test.long'));
  await waitFor(() => runs === 2);
  let isWritten = false;
  const write = http.put('/v1/kv/k').then(() => {
    isWritten = true;
  });
  t.match((await http.put(`/v1/session/renew/${session}`)).json, [{ ID: session }]);
  t.equal((await http.put(`/v1/session/renew/${crypto.randomUUID()}`)).status, 404);
  t.notOk(isWritten);
  mayEnd = true;
  await Promise.all([running, write]);
  t.equal((await http.put('/v1/test.dishonest')).status, 500);
  t.strictSame(await client.list(Thing), []);
});
