// The races of the cut-over, which need a Consul that answers when the test says. test/programs has the real one.
import { createServer } from 'node:http';
import { create } from '@bufbuild/protobuf';
import fc from 'fast-check';
import t from 'tap';
import * as pb from '../../gen/praetor/migration/v1/migration_pb.js';
import { Calls } from '../../internal/cli/migrate/live/calls.js';
import { bucketsOf } from '../../internal/cli/migrate/live/keys.js';
import { HttpApi } from '../../internal/lib/http/http-api.js';
import { waitFor } from '../../sdk/testing.js';
import { listening } from '../support/discovery.js';
import { freePort } from '../support/loopback.js';
import { serverFor } from '../support/server.js';

async function following(t) {
  const arrived = [];
  const port = await listening(
    t,
    createServer((request, response) => arrived.push({ request, answer: (text) => response.end(text) })),
  );
  const server = await serverFor(t);
  const calls = new Calls(new HttpApi({ url: server.url, headers: {}, options: {} }));
  const urls = [await freePort(), port].map((each) => `http://127.0.0.1:${each}`);
  const consul = create(pb.ConnectionSchema, { urls, token: 'management' });
  await calls.run('start', pb.StartSchema, { migration: { consul, expireAfterMs: 1e9 } });
  const step = (name, attempt = 'a') => calls.run(name, pb.StepSchema, { attempt, maxPauseMs: 60_000 });
  await step('prepare');
  return {
    http: server.http,
    calls,
    step,
    arrived,
    next: () => waitFor(() => arrived.shift()),
    switchHome: (attempt = 'a') => calls.run('switch', pb.SwitchSchema, { attempt, cutOver: { index: 5e6 } }),
  };
}

t.test('a write that Consul answers before the seal is acknowledged, and one that comes after is held', async (t) => {
  const { http, calls, step, next, arrived, switchHome } = await following(t);
  const early = http.put('/v1/kv/early', 'x');
  const { request, answer } = await next();
  t.equal(request.headers['x-consul-token'], 'anonymous', "neither the bridge's token nor Consul's default one");
  await step('hold');
  const held = http.put('/v1/kv/held', 'x');
  t.same((await calls.state()).migration.drained, []);
  answer('true');
  t.match(await early, { status: 200, text: 'true' });
  await waitFor(async () => (await calls.state()).migration.drained.length === 1);
  await step('seal');
  await switchHome();
  t.ok((await held).index > 5e6);
  t.same(arrived, []);
  t.ok((await http.get('/v1/kv/missing')).index > 5e6);
});

t.test('a write that Consul answers after the seal is acknowledged only if Consul stays the home', async (t) => {
  const { http, step, next, switchHome } = await following(t);
  const late = async (attempt) => {
    const write = http.put('/v1/kv/late', 'x');
    const { answer } = await next();
    for (const name of ['prepare', 'hold', 'seal']) await step(name, attempt);
    answer('true');
    return { write };
  };
  const first = await late('a');
  await step('release');
  t.match(await first.write, { status: 200 });
  await t.rejects(switchHome(), /was given up/);
  const second = await late('b');
  await t.rejects(switchHome(), /was given up/);
  await switchHome('b');
  t.match(await second.write, { status: 503, text: 'may or may not have been stored' });
});

t.test('a blocking query that waits in Consul is answered by Praetor at the cut-over', async (t) => {
  const { http, calls, step, next, switchHome } = await following(t);
  const written = [{ key: 'k', entry: { value: Buffer.from('v') }, createIndex: 7n, modifyIndex: 4_000_000n }];
  await calls.run('stage', pb.KeysSchema, { attempt: 'a', written });
  const parked = http.get('/v1/kv/k?index=4000000');
  await next();
  for (const name of ['hold', 'seal']) await step(name);
  await switchHome();
  t.match(await parked, { index: 4e6, json: [{ CreateIndex: 7, ModifyIndex: 4e6 }] });
});

t.test('the prefixes by which keys are read cover each key once, and are paths that Consul takes', async (t) => {
  const starts = fc.array(fc.string({ unit: fc.constantFrom('a', 'b', '/', '.', 'é'), maxLength: 4 }), {
    minLength: 1,
    maxLength: 4,
  });
  fc.assert(
    fc.property(starts, (given) => {
      const names = [
        ...new Set(given.flatMap((start) => [start || 'a', ...Array.from({ length: 1500 }, (_, n) => start + n)])),
      ];
      const buckets = bucketsOf(names);
      const covers = (name) =>
        buckets.filter(({ prefix, isExact }) => (isExact ? name === prefix : name.startsWith(prefix)));
      return (
        names.every((name) => covers(name).length === 1) &&
        buckets.every(({ prefix }) => !/\/\/|\/\.\.?(\/|$)|é/.test(`/${prefix}`))
      );
    }),
    { numRuns: 40 },
  );
  t.equal(bucketsOf(Array.from({ length: 100_000 }, (_, n) => `bulk/${n}`)).length, 100);
});
