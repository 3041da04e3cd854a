import { existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';
import t from 'tap';
import { KvEntry } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { praetor } from '../support/binary.js';
import { collect, scratchDirectory, serverFor, testType } from '../support/server.js';

const Item = testType('Item', { indexes: { address: ({ address }) => address } });
const modules = [{ types: [Item] }];
const save = async ({ http }) => (await http.get('/v1/snapshot')).bytes;

t.test('every part of every resource comes through, also by way of a server that lacks its type', async (t) => {
  const source = await serverFor(t, { modules });
  for (let n = 0; n < 20; n++) await source.http.put(`/v1/kv/${encodeURI('🙂')}?flags=18446744073709551615`, String(n));
  const owner = await source.client.write(Item, { name: 'owner', metadata: { a: 'b' }, data: { address: 'x' } });
  await source.client.writeStatus(await source.client.write(Item, { name: 'owned', owner: owner.id, data: {} }), 'k', [
    { type: 'T' },
  ]);
  const between = await serverFor(t);
  const target = await serverFor(t, { modules, dataDir: scratchDirectory() });
  await between.http.put('/v1/snapshot', await save(source));
  t.match(await target.http.put('/v1/snapshot', await save(between)), { status: 200, text: /^$/ });
  for (const type of [Item, KvEntry]) t.strictSame(await target.client.list(type), await source.client.list(type));
  t.equal((await target.client.list(Item, { match: { index: 'address', value: 'x' } })).length, 1);
  t.equal((await target.client.listByOwner(owner.id)).length, 1);
});

t.test('a restore only raises indexes, tells watchers, and outlasts a restart', async (t) => {
  const dataDir = scratchDirectory();
  const { http, client, stop } = await serverFor(t, { dataDir });
  for (const key of ['changed', 'deleted']) await http.put(`/v1/kv/${key}`, 'old');
  const snapshot = await save({ http });
  for (const key of ['changed', 'added']) await http.put(`/v1/kv/${key}`, 'new');
  await http.del('/v1/kv/deleted');
  const paths = ['changed', 'deleted', 'added', '?keys'].map((path) => `/v1/kv/${path}`);
  const before = await Promise.all(paths.map((path) => http.get(path)));
  const parked = Promise.all(
    paths.map((path, n) => http.get(`${path}${path.includes('?') ? '&' : '?'}index=${before[n].index}`)),
  );
  const watch = collect(client.watch(KvEntry));
  await waitFor(() => watch.events.length === 3);

  await http.put('/v1/snapshot', snapshot);
  const after = await parked;
  t.strictSame(
    after.map(({ status, index }, n) => [status, index > before[n].index]),
    [200, 200, 404, 200].map((status) => [status, true]),
  );
  t.equal(after[0].json[0].ModifyIndex, after[0].index);
  t.match(await waitFor(() => watch.error), { code: 'aborted', message: 'restored' });
  await stop();
  const again = await serverFor(t, { dataDir });
  for (const [n, path] of paths.entries())
    t.match(await again.http.get(path), { text: after[n].text || /^$/, index: after[n].index });
});

t.test('a truncated, altered, foreign or newer file is refused, and changes nothing', async (t) => {
  const { http } = await serverFor(t);
  await http.put('/v1/kv/k', 'saved value');
  const snapshot = await save({ http });
  await http.put('/v1/kv/k', 'current');
  const { index } = await http.get('/v1/kv/k');
  const line = snapshot.subarray(0, snapshot.indexOf('\n') + 1);
  const frames = gunzipSync(snapshot.subarray(line.length));
  const repacked = (content) => Buffer.concat([line, gzipSync(content)]);
  for (const [file, text] of [
    ...[0, 5].map((length) => [snapshot.subarray(0, length), 'not a snapshot']),
    ...[line.length, 40, snapshot.length >> 1, snapshot.length - 1].map((length) => [
      snapshot.subarray(0, length),
      'truncated or damaged',
    ]),
    [repacked(Buffer.from(frames.toString('latin1').replace('saved', 'faked'), 'latin1')), 'fails its checksum'],
    [repacked(frames.subarray(0, -40)), 'its end is missing'],
    [repacked(Buffer.concat([frames, frames])), 'goes on after its end'],
    [gzipSync('a tar file'), 'truncated or damaged'],
    [Buffer.from('some text'), 'not a snapshot'],
    [Buffer.concat([Buffer.from('praetor snapshot 2\n'), snapshot.subarray(line.length)]), 'a newer Praetor'],
  ]) {
    t.match(await http.put('/v1/snapshot', file), { status: 400, text });
  }
  t.match(await http.get('/v1/kv/k?raw'), { text: 'current', index });
});

t.test('snapshot save, inspect and restore', async (t) => {
  const { http, url } = await serverFor(t);
  const cwd = scratchDirectory();
  const cli = (line) => praetor(line.split(' '), { cwd, env: { CONSUL_HTTP_ADDR: url } });
  await http.put('/v1/kv/k', 'saved');
  t.match(await cli('snapshot save a.snap'), { code: 0, stdout: /^Saved and verified snapshot to index \d+\n$/ });
  t.equal(statSync(join(cwd, 'a.snap')).mode & 0o077, 0);
  t.match((await cli('snapshot inspect a.snap')).stdout, /^kv\.v1\.Entry +1 +\d+$/m);
  t.match(JSON.parse((await cli('snapshot inspect -format=json a.snap')).stdout).Meta, {
    Size: readFileSync(join(cwd, 'a.snap')).length,
  });
  t.strictSame([(await cli('snapshot save -datacenter=x b.snap')).code, existsSync(join(cwd, 'b.snap'))], [1, false]);
  await http.del('/v1/kv/k');
  t.match(await cli('snapshot restore a.snap'), { code: 0 });
  t.equal((await http.get('/v1/kv/k?raw')).text, 'saved');
});
