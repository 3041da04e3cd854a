import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import t from 'tap';
import { createClient, KvEntry } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { agentFor } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { kvOp, setOp } from '../support/http.js';
import { gaugeOf } from '../support/quota.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const MIB = 2 ** 20;
const quotaOf = (mebibytes) => `limits { state_quota_bytes = ${mebibytes * MIB} }`;
const NODE = { Node: 'n', Address: '192.0.2.1' };
const withCheck = (Status, Output = '') => ({ ...NODE, Check: { CheckID: 'c', Name: 'c', Status, Output } });

/** Writes ever smaller values, until not even an empty one fits. Resolves to the last refusal. */
async function fill(http) {
  let answer;
  for (const size of [100_000, 5000, 0]) {
    for (let n = 0; n === 0 || answer.status === 200; n++)
      answer = await http.put(`/v1/kv/fill/${size}/${n}`, 'x'.repeat(size));
  }
  return answer;
}

t.test('past the quota growth is refused with advice, and all else goes on', async (t) => {
  const { http, url, logged } = await serverFor(t, { config: `${quotaOf(2)} kv { history = 0 }` });
  await must(http.put('/v1/catalog/register', withCheck('passing')));
  const { ID } = (await must(http.put('/v1/session/create', { Node: 'n', NodeChecks: [], TTL: '1h' }))).json;
  await must(http.put(`/v1/kv/lock?acquire=${ID}`, 'held'));

  t.match(await fill(http), { status: 507, text: /its quota is 2 MiB. Delete data.*limits.state_quota_bytes/ });
  t.ok((await gaugeOf(http, 'state.bytes')) <= 2 * MIB);
  t.equal((await http.put('/v1/txn', [setOp('a', 'v'), setOp('b', 'v')])).status, 507, 'a transaction');
  t.equal((await http.get('/v1/kv/a')).status, 404, 'which has no effect');
  t.equal((await http.put('/v1/catalog/register', { ...NODE, Service: { Service: 'web' } })).status, 507);
  t.equal((await http.put('/v1/kv/lock', 'x'.repeat(5000))).status, 507, 'a larger value for a key that exists');
  await t.rejects(createClient({ url }).write(KvEntry, { name: 'new', data: {} }), { code: 'resource_exhausted' });
  t.match(await waitFor(() => logged.find(({ message }) => message.includes('of its quota'))), { problem: 'quota' });

  await must(http.put('/v1/catalog/register', withCheck('critical', 'x'.repeat(4000))));
  t.ok((await gaugeOf(http, 'state.bytes')) > 2 * MIB, 'a health change may take it past the quota');
  t.equal((await http.get('/v1/health/node/n')).json[0].Status, 'critical');
  t.equal((await http.put(`/v1/session/renew/${ID}`)).json[0].ID, ID);
  t.equal((await http.put('/v1/kv/lock', 'same')).status, 200, 'a value of the same size');
  t.equal((await http.put('/v1/txn', [kvOp('delete', 'fill/5000/0'), setOp('moved', 'v')])).status, 200);
  t.equal((await http.put(`/v1/session/destroy/${ID}`)).status, 200, 'though that stores a lock delay');
  t.equal((await http.del('/v1/kv/fill/?recurse')).status, 200);
  t.equal((await http.put('/v1/kv/after', 'x'.repeat(100_000))).status, 200);
});

t.test('the reserve for health changes is bounded, but a status can always change', async (t) => {
  const { http } = await serverFor(t, { config: quotaOf(1) });
  await must(http.put('/v1/catalog/register', withCheck('passing')));
  await fill(http);
  let [length, answer] = [0, undefined];
  for (const step of [50_000, 1000, 20]) {
    do {
      answer = await http.put('/v1/catalog/register', withCheck('passing', 'x'.repeat(length + step)));
      if (answer.status === 200) length += step;
    } while (answer.status === 200);
  }
  t.strictSame([answer.status, Math.round(length / 2 ** 16)], [507, 4]);
  t.equal((await http.put('/v1/catalog/register', withCheck('critical', 'x'.repeat(length)))).status, 200);
});

t.test('the history leaves the reserve alone, and does not keep a delete from making room', async (t) => {
  const { http } = await serverFor(t, { config: `${quotaOf(1)} kv { history = 10 }` });
  await fill(http);
  const full = await gaugeOf(http, 'state.bytes');
  for (const letter of 'abc') await must(http.put('/v1/kv/fill/100000/0', letter.repeat(100_000)));
  t.ok((await gaugeOf(http, 'state.bytes')) < full + 5000);
  await must(http.del('/v1/kv/fill/100000/0'));
  t.equal((await http.put('/v1/kv/new', 'x'.repeat(50_000))).status, 200);
});

t.test('what the quota refuses of a client agent does not hold up its health changes', async (t) => {
  const config = `${quotaOf(1)} ports { server = 0 serf_lan = 0 serf_wan = 0 }`;
  const { http, addresses } = await serverFor(t, { config });
  const file = join(scratchDirectory(), 'meta.json');
  writeFileSync(file, '{}');
  const flags = ['-node=c', '-data-dir', scratchDirectory(), '-join', addresses.gossip, '-config-file', file];
  const agent = (await agentFor(t, flags)).http;
  const register = (Name, more = {}) =>
    must(agent.put('/v1/agent/service/register', { Name, Check: { TTL: '1h', Status: 'passing' }, ...more }));
  const checks = async () => (await http.get('/v1/health/node/c')).json.filter(({ ServiceID }) => ServiceID);
  const until = (wanted) =>
    waitFor(
      async () =>
        (await checks())
          .map(({ CheckID, Status }) => `${CheckID} ${Status}`)
          .sort()
          .join() === wanted,
    );
  for (const name of ['db', 'old', 'web']) await register(name);
  await until('service:db passing,service:old passing,service:web passing');
  await fill(http);

  const Meta = Object.fromEntries(Array.from({ length: 60 }, (_, n) => [`k${n}`, 'x'.repeat(500)]));
  writeFileSync(file, JSON.stringify({ node_meta: Meta }));
  await must(agent.put('/v1/agent/reload'));
  await register('web', { Meta });
  await must(agent.put('/v1/agent/check/fail/service:web?note=down'));
  await must(agent.put('/v1/agent/service/maintenance/db?enable=true'));
  await must(agent.put('/v1/agent/service/deregister/old'));
  await t.resolves(until('_service_maintenance:db critical,service:db passing,service:web critical'));
  t.strictSame((await http.get('/v1/catalog/service/web')).json[0].ServiceMeta, {}, 'the growth was refused');
});

t.test('a state that is far over the quota opens, takes health changes, and can be deleted', async (t) => {
  const dataDir = scratchDirectory();
  const first = await serverFor(t, { dataDir, config: quotaOf(4) });
  await must(first.http.put('/v1/catalog/register', withCheck('passing')));
  await fill(first.http);
  const snapshot = (await first.http.get('/v1/snapshot')).bytes;
  const before = await gaugeOf(first.http, 'state.bytes');
  await first.stop();

  const file = join(scratchDirectory(), 'quota.hcl');
  writeFileSync(file, quotaOf(1));
  const { http, reload } = await serverFor(t, { dataDir, configPaths: [file], config: 'kv { history = 10 }' });
  t.ok(Math.abs((await gaugeOf(http, 'state.bytes')) - before) < 2000, 'it counts as it did before the restart');
  t.equal((await http.put('/v1/kv/new', 'v')).status, 507);
  await must(http.put('/v1/catalog/register', withCheck('critical', 'x'.repeat(4000))));
  await must(http.del('/v1/kv/fill/?recurse'));
  await must(http.put('/v1/kv/new', 'v'));

  t.match(await http.put('/v1/snapshot', snapshot), { status: 507, text: 'The snapshot was refused' });
  t.equal((await http.get('/v1/kv/new?raw')).text, 'v');
  writeFileSync(file, quotaOf(4));
  await reload();
  await must(http.put('/v1/snapshot', snapshot));
});

t.test('the estimate is close to the memory that is really taken', async (t) => {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc');
  const used = async () => {
    for (let round = 0; round < 3; round++) await new Promise((resolve) => setImmediate(resolve, collect()));
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    return heapUsed + arrayBuffers;
  };
  const ServiceOf = (n) => ({
    ID: `web-${n}`,
    Service: `web-${n % 50}`,
    Tags: ['a', `v${n}`],
    Meta: { zone: `z${n}` },
  });
  const kinds = {
    'small keys': [80, (n) => setOp(`config/team/${n}`, 'v')],
    'large values': [24, (n) => setOp(`large/${n}`, 'v'.repeat(10_000))],
    'long names': [16, (n) => setOp(`${n}${'名'.repeat(1000)}`, 'v')],
    services: [60, (n) => ({ Service: { Verb: 'set', Node: 'n', Service: ServiceOf(n) } })],
    checks: [
      60,
      (n) => ({ Check: { Verb: 'set', Check: { Node: 'n', CheckID: `c${n}`, Name: 'HTTP', Output: `${n}` } } }),
    ],
  };
  for (const [kind, [transactions, operationOf]] of Object.entries(kinds)) {
    // A server that has only loaded the state holds no history of changes beside it.
    const options = { dataDir: scratchDirectory(), config: 'limits { txn_max_req_len = 4000000 } kv { history = 0 }' };
    const measure = async () => {
      const { http, stop } = await serverFor({ teardown() {} }, options);
      const figures = [await used(), await gaugeOf(http, 'state.bytes')];
      return { http, stop, figures };
    };
    const empty = await measure();
    await must(empty.http.put('/v1/catalog/register', NODE));
    for (let n = 0; n < transactions; n++)
      await must(
        empty.http.put(
          '/v1/txn',
          Array.from({ length: 128 }, (_, m) => operationOf(128 * n + m)),
        ),
      );
    await empty.stop();
    const baseline = await used();
    const full = await measure();
    await full.stop();
    const ratio = (full.figures[1] - empty.figures[1]) / (full.figures[0] - baseline);
    t.ok(ratio > 0.85 && ratio < 2, `${kind}: ${ratio.toFixed(2)}`);
  }
});
