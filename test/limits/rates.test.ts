import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { createClient, KvEntry } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { guardedServer, rule } from '../support/acl.js';
import { STEADY, TestCluster } from '../support/cluster.js';
import { must, passingNodes } from '../support/discovery.js';
import { grpcClient } from '../support/grpc.js';
import { httpClient, kvOp, setOp } from '../support/http.js';
import { scratchDirectory, serverFor } from '../support/server.js';

/** One request is allowed, and the next not for a quarter of an hour. */
const ONE = 0.001;
const limit = (mode, read, write) =>
  `limits { request_limits { mode = "${mode}" read_rate = ${read} write_rate = ${write} } }`;
const entry = (more) => ({
  Kind: 'control-plane-request-limit',
  Name: 'all',
  Mode: 'enforcing',
  ReadRate: -1,
  WriteRate: -1,
  ...more,
});
const id = { name: 'a', type: { group: 'kv', groupVersion: 'v1', kind: 'Entry' } };
const statusesOf = async (...requests) => {
  const statuses = [];
  for (const request of requests) statuses.push((await request()).status);
  return statuses;
};

async function exceeded(http) {
  const { text } = await http.get('/v1/agent/metrics?format=prometheus');
  return text.split('\n').filter((line) => line.startsWith('consul_rpc_rate_limit_exceeded'));
}
const PROMETHEUS = 'telemetry { prometheus_retention_time = "1m" }';

t.test('every endpoint is counted, once, and reads apart from writes', async (t) => {
  const READ = '/hashicorp.consul.resource.ResourceService/Read';
  const reads = [
    ({ http }) => http.get('/v1/kv/a').then(({ status }) => status === 429),
    ({ http }) => http.get('/api/kv/v1/entry/a').then(({ status }) => status === 429),
    ({ http }) => http.put('/v1/txn', [kvOp('get', 'a')]).then(({ status }) => status === 429),
    ({ http }) =>
      http.send('POST', READ, { id }, { 'Content-Type': 'application/json' }).then(({ status }) => status === 429),
    ({ addresses }) =>
      grpcClient(t, addresses.grpc[0])
        .read({ id })
        .then(
          () => false,
          ({ code }) => code === 8,
        ),
  ];
  for (const read of reads) {
    const server = await serverFor(t, { config: limit('enforcing', ONE, -1), ports: { grpc: 0 } });
    await must(server.http.put('/v1/txn', [setOp('a', 'b')]));
    t.strictSame([await read(server), await read(server)], [false, true], String(read));
    await must(server.http.put('/v1/kv/a', 'c'));
  }
});

t.test('what only the leader could do gets a 503, and background requests are exempt', async (t) => {
  const { http, url } = await serverFor(t, { config: `${limit('enforcing', 0, 0)} ${PROMETHEUS}` });
  t.match(await http.get('/v1/kv/a?stale'), {
    status: 429,
    text: 'rate limit exceeded (global/read)',
    headers: { 'retry-after': '1' },
  });
  t.strictSame(
    await statusesOf(
      () => http.get('/v1/kv/a?consistent'),
      () => http.put('/v1/kv/a'),
      () => http.put('/v1/event/fire/e'),
    ),
    [503, 503, 503],
  );
  await t.rejects(createClient({ url }).write(KvEntry, { name: 'a', data: {} }), { code: 'unavailable' });
  for (const path of ['status/leader', 'status/peers', 'operator/raft/configuration', 'agent/members'])
    await must(http.get(`/v1/${path}`));
  await must(http.put('/v1/agent/service/register', { Name: 'web' }));
  t.match(await exceeded(http), [
    /limit_type="global\/read",op="\/v1\/kv\/\*key",mode="enforcing"} 2/,
    /global\/write/,
  ]);
});

t.test('permissive only reports, and a reload changes the mode', async (t) => {
  const file = join(scratchDirectory(), 'limits.hcl');
  writeFileSync(file, limit('permissive', ONE, ONE));
  const { http, reload, logged } = await serverFor(t, { configPaths: [file], config: PROMETHEUS });
  const twice = () =>
    statusesOf(
      () => http.get('/v1/kv/a'),
      () => http.get('/v1/kv/a'),
    );
  t.strictSame(await twice(), [404, 404]);
  t.match([await exceeded(http), logged], [[/mode="permissive"} 1/], [{ message: 'a rate limit was exceeded' }]]);
  writeFileSync(file, limit('enforcing', ONE, -1));
  await reload();
  t.strictSame(await twice(), [404, 429]);
  await must(http.put('/v1/config', entry({ ReadRate: 0 })));
  writeFileSync(file, limit('disabled', ONE, ONE));
  await reload();
  t.strictSame(await twice(), [404, 404], 'disabled switches off config entries too');
});

t.test('an entry gives each source its budgets, and the first limit in order is the one named', async (t) => {
  const { http, url } = await serverFor(t);
  const other = httpClient(url, { localAddress: '127.0.0.2' });
  const refusal = async (client, path) => /\((.*)\)/.exec((await client.get(path)).text)?.[1];
  await must(
    http.put('/v1/config', entry({ KV: { ReadRate: ONE }, Catalog: { ReadRate: ONE }, ACL: { ReadRate: 0 } })),
  );
  await waitFor(() => refusal(http, '/v1/acl/tokens'));
  t.strictSame(
    [
      await refusal(http, '/v1/kv/a'),
      await refusal(http, '/api/kv/v1/entry/a'),
      await refusal(other, '/v1/kv/a'),
      await refusal(http, '/v1/catalog/nodes'),
      await refusal(http, '/v1/health/service/a'),
      await refusal(http, '/v1/session/list'),
    ],
    [undefined, 'ip.kv/read', undefined, undefined, 'ip.catalog/read', undefined],
  );
  const none = { ReadRate: 0 };
  for (const [more, type] of [
    [{ ReadRate: 0, PerPartition: none, PerNamespace: none, PerIdentity: none }, 'ip/read'],
    [{ PerPartition: none, PerNamespace: none, PerIdentity: none }, 'partition/read'],
    [{ PerNamespace: none, PerIdentity: none }, 'namespace/read'],
    [{ PerIdentity: none }, 'identity/read'],
    [{ Mode: 'disabled', ReadRate: 0 }, undefined],
  ]) {
    await must(http.put('/v1/config', entry(more)));
    await waitFor(async () => (await refusal(http, '/v1/kv/a')) === type);
  }
});

t.test('each namespace and each token has a budget of its own', async (t) => {
  const { root, make, grant, http } = await guardedServer(t);
  await make('namespace', { Name: 'team' });
  const readAll = rule('key_prefix', '', 'read');
  const [a, b, c] = [await grant(readAll), await grant(readAll), await grant(readAll, 'team')];
  const reads = (...clients) => statusesOf(...clients.map((client) => () => client.get('/v1/kv/a')));
  for (const [more, statuses] of [
    [{ PerIdentity: { ReadRate: ONE } }, [404, 429, 404, 404]],
    [{ PerNamespace: { ReadRate: ONE } }, [404, 429, 429, 404]],
  ]) {
    const ACL = { ReadRate: 'PerIdentity' in more ? 0 : -1 };
    await make('config', entry({ ...more, ACL }));
    await waitFor(
      async () => /ip.acl/.test((await http.get('/v1/acl/tokens?token=unknown')).text) === (ACL.ReadRate === 0),
    );
    for (const path of ['a', 'a?ns=team']) await http.get(`/v1/kv/${path}`);
    t.strictSame(await reads(a, a, b, c), statuses);
  }
  await must(root.del('/v1/config/control-plane-request-limit/all'));
  await waitFor(async () => (await reads(a, a)).join() === '404,404');
});

t.test('in a cluster', async (t) => {
  const cluster = await new TestCluster(t, ['-bootstrap-expect=3', ...STEADY]).start();
  const { leader, followers } = await cluster.settled();
  const client = await cluster.startClient('-grpc-port=0', '-hcl', 'performance { rpc_hold_timeout = "3s" }');
  const throttled = await cluster.startClient('-hcl', `limits { rpc_rate = ${ONE} rpc_max_burst = 200 }`);

  await t.test('rpc_rate holds a client agent back, but not its background requests', async (t) => {
    await waitFor(async () =>
      /RPC rate limit exceeded/.test(
        (await Promise.all(Array.from({ length: 20 }, () => throttled.http.get('/v1/kv/a')))).at(-1).text,
      ),
    );
    t.equal((await throttled.http.put('/v1/kv/a')).status, 429);
    await must(throttled.http.put('/v1/agent/service/register', { Name: 'web' }));
    await waitFor(async () => (await passingNodes(leader.http, 'web')).length === 1);
  });

  const limitEverywhere = async (more) => {
    const ACL = { ReadRate: 0 };
    await must(leader.http.put('/v1/config', entry({ ...more, ACL })));
    for (const { http } of cluster.servers)
      await waitFor(async () => (await http.get('/v1/acl/tokens')).status === 429);
    return () =>
      must(leader.http.del('/v1/config/control-plane-request-limit/all')).then(async () => {
        for (const { http } of cluster.servers)
          await waitFor(async () => (await http.get('/v1/acl/tokens')).status !== 429);
      });
  };

  await t.test('a forwarded write is counted by the server that took it, and not again by the leader', async (t) => {
    const lift = await limitEverywhere({ KV: { WriteRate: ONE } });
    const put =
      ({ http }) =>
      () =>
        http.put('/v1/kv/a');
    t.strictSame(
      await statusesOf(...[followers[0], followers[0], followers[1], leader, leader].map(put)),
      [200, 429, 200, 200, 503],
    );
    await lift();
  });

  await t.test('a client agent is one source, and tries again for as long as it may', async (t) => {
    let lift = await limitEverywhere({ KV: { WriteRate: 2 } });
    t.strictSame(await statusesOf(...Array(5).fill(() => client.http.put('/v1/kv/a'))), Array(5).fill(200));
    const stream = await waitFor(() => /gRPC on (\S+?),/.exec(client.log));
    for (let n = 0; n < 5; n++) await grpcClient(t, stream[1]).delete({ id });
    await lift();
    lift = await limitEverywhere({ KV: { ReadRate: 0 }, Catalog: { ReadRate: -1, WriteRate: 0 } });
    t.match(await client.http.get('/v1/kv/a'), { status: 429, text: 'ip.kv/read' });
    await t.resolves(waitFor(() => cluster.servers.some(({ log }) => log.includes(`by ${client.host}`))));
    await must(client.http.put('/v1/agent/service/register', { Name: 'db' }));
    await waitFor(async () => (await passingNodes(leader.http, 'db')).length === 1);
  });
});
