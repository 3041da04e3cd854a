import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { MemoryLog, realTimeStore } from '../simulation/memory-log.js';
import { as, DENY, managing, rule } from '../support/acl.js';
import { PATIENCE_MS } from '../support/cluster.js';
import { createSession, instance, lookUp, must, register } from '../support/discovery.js';
import { grpcClient } from '../support/grpc.js';
import { kvOp } from '../support/http.js';
import { latch, scratchDirectory, serverFor } from '../support/server.js';
import { streamFor } from '../support/streams.js';

/** While `held` is set, reading the next entry takes until that opens, as it would for a large one. */
class SlowLog extends MemoryLog {
  async *follow(after, signal) {
    for await (const update of super.follow(after, signal)) {
      const { held } = this;
      const read = async () => {
        held.isReached = true;
        await held.opened;
        return typeof update.entry === 'function' ? update.entry() : update.entry;
      };
      yield held && update.entry ? { ...update, entry: read } : update;
    }
  }
}

t.test('while a follower takes a large entry, its current reads and its renewals do not wait', async (t) => {
  const store = realTimeStore();
  const start = (name, replicatedLog, more) =>
    serverFor(t, {
      replicatedLog,
      dataDir: scratchDirectory(),
      ports: { dns: 0, grpc: 0 },
      config: `node_name = "${name}" bind_addr = "127.0.0.1" ports { server = 0, serf_lan = 0, serf_wan = -1 }
        ${DENY} dns_config { allow_stale = false } ${more}`,
    });
  const leader = await start('a', new MemoryLog(store), '');
  const { root, grant } = managing(leader.http);
  await waitFor(async () => (await root.get('/v1/health/node/a')).json?.length, PATIENCE_MS);
  const user = await grant(
    rule('key_prefix', 'open/', 'read') + rule('service', 'web', 'read') + rule('node', 'n', 'read'),
  );
  const log = new SlowLog(store);
  const joining = `retry_join = ["${leader.addresses.gossip}"] acl { tokens { dns = "${user.token}" } }`;
  const follower = await start('b', log, joining);
  const [http, asRoot] = [as(follower.http, user.token), managing(follower.http).root];
  const session = await createSession(root, { TTL: '60s' });
  await waitFor(async () => (await asRoot.put('/v1/kv/open/k', 'old')).status === 200, PATIENCE_MS);

  const held = latch();
  log.held = held;
  try {
    await must(root.put('/v1/kv/open/k', 'new'));
    await must(root.put('/v1/kv/open/k2', 'two'));
    await register(root, 'n', { ...instance('web'), Address: '10.1.2.3' });
    await waitFor(() => held.isReached);
    let isWritten = false;
    const write = must(asRoot.put('/v1/kv/open/other', 'v')).then(() => {
      isWritten = true;
    });
    // Longer than a follower goes on naming a leader that it has not caught up with.
    await sleep(2000);

    t.equal((await http.get('/v1/kv/open/k?raw&stale')).text, 'old');
    for (const mode of ['', '&consistent', '&index=1'])
      t.equal((await http.get(`/v1/kv/open/k?raw${mode}`)).text, 'new');
    t.equal((await http.get('/v1/kv/open/missing')).status, 404);
    t.match(await http.get('/v1/health/service/web?cached'), { json: [{}], headers: { 'x-cache': 'MISS' } });
    t.equal((await asRoot.get('/v1/agent/self')).status, 200);
    t.equal((await http.get('/v1/kv/closed')).status, 403);
    t.strictSame((await lookUp(follower.addresses.dns[0], 'web.service.consul')).data, ['10.1.2.3']);
    const grpc = grpcClient(t, follower.addresses.grpc[0], { 'x-consul-token': user.token });
    const idOf = (name) => ({ id: { type: { group: 'kv', groupVersion: 'v1', kind: 'Entry' }, name } });
    t.match(Buffer.from((await grpc.read(idOf('open/k'))).resource.data.value).toString(), 'new');
    await t.rejects(grpc.read(idOf('open/missing')), { code: 5 });
    const txn = await http.put('/v1/txn', [kvOp('get', 'open/k')]);
    t.equal(atob(txn.json.Results[0].KV.Value), 'new');
    t.equal((await http.put('/v1/txn', [kvOp('get', 'open/missing')])).status, 409);
    t.equal((await asRoot.get('/v1/operator/autopilot/configuration')).status, 200);
    const listing = { type: idOf('').id.type, namePrefix: 'open/', pageSize: 1 };
    const firstPage = await grpc.list(listing);
    t.match(Buffer.from(firstPage.resources[0].data.value).toString(), 'new');
    const secondPage = () => grpc.list({ ...listing, pageToken: firstPage.nextPageToken });
    t.equal((await secondPage()).resources[0].id.name, 'open/k2');
    const cursor = (await http.get('/v1/kv/open/?recurse&limit=1')).headers['x-praetor-cursor'];
    const stream = await streamFor(t, follower.url, '/v1/kv/open/k?recurse&stream', { 'X-Consul-Token': user.token });
    t.match(await stream.next(), { name: 'snapshot', data: [{ Value: btoa('new') }, { Key: 'open/k2' }] });
    const watch = grpc.watchList({ type: listing.type, namePrefix: 'open/k' }).on('error', () => {});
    t.teardown(() => watch.cancel());
    const events = [];
    watch.on('data', ({ upsert }) => events.push(upsert ? Buffer.from(upsert.resource.data.value).toString() : 'end'));
    await waitFor(() => events.length === 3);
    t.match(events, [/new/, /two/, 'end']);
    t.match((await asRoot.put(`/v1/session/renew/${session}`)).json, [{ ID: session }]);
    t.equal((await http.get('/v1/status/leader')).json, (await root.get('/v1/status/leader')).json);
    t.notOk(isWritten, 'a write is answered only once this server can read it');

    const parked = http.get(`/v1/kv/open/k?raw&index=${(await root.get('/v1/kv/open/k')).index}`);
    log.held = undefined;
    held.open();
    await write;
    t.equal((await http.get('/v1/kv/open/other?raw&stale')).text, 'v');
    await must(root.put('/v1/kv/open/k', 'newest'));
    t.equal((await parked).text, 'newest');
    t.match(await stream.next(), { name: 'upsert', data: { Value: btoa('newest') } }, 'the stream goes on from here');
    t.match(await waitFor(() => events[3]), /newest/);

    // After this, only the leader has the state of those first pages.
    for (let n = 0; n < 72; n++) await must(root.put('/v1/kv/bulk', Buffer.alloc(500_000, n)));
    t.equal((await secondPage()).resources[0].id.name, 'open/k2');
    t.match(await http.get(`/v1/kv/open/?recurse&cursor=${cursor}`), { status: 200, json: [{ Key: 'open/k2' }] });
  } finally {
    held.open();
  }
});
