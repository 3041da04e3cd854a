// What differs between the two RocksDB bindings. Which one runs depends on the version of Node.js.
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { bindingFor } from '../../internal/storage/rocksdb/database.js';
import { kvOp, setOp } from '../support/http.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const IS_NODE_20 = process.versions.node.startsWith('20.');

t.test('each supported Node.js has a binding, and any other gets advice', async (t) => {
  const formats = ['20.19.0', '22.18.0', '24.0.0', '26.10.0'].map((version) => bindingFor(version).format);
  t.strictSame(formats, [1, 2, 2, 2]);
  for (const version of ['18.20.0', '21.7.0', '22.17.1', '23.11.0'])
    t.throws(() => bindingFor(version), { message: `Node.js ${version}: use Node.js 24` });
});

t.test('a directory has format 2 once the newer binding has written to it, and Node.js 20 refuses that', async (t) => {
  const dataDir = scratchDirectory();
  const format = join(dataDir, 'format');
  await (await serverFor(t, { dataDir })).stop();
  t.equal(readFileSync(format, 'utf8'), `praetor ${IS_NODE_20 ? 1 : 2} rocksdb\n`);

  writeFileSync(format, `praetor ${IS_NODE_20 ? 2 : 1} rocksdb\n`);
  if (IS_NODE_20) await t.rejects(serverFor(t, { dataDir }), /has format 2.*Run Praetor under Node.js 22.18 or later/);
  else await serverFor(t, { dataDir });
  t.equal(readFileSync(format, 'utf8'), 'praetor 2 rocksdb\n');
});

t.test('keys of any length and script are stored, replaced by a restore, and deleted', async (t) => {
  const dataDir = scratchDirectory();
  const keys = [1, 990, 1000, 1300, 1400, 4096, 70_000].flatMap((length) => ['a', '€'].map((c) => c.repeat(length)));
  const keysAfterRestart = async (change) => {
    const { http, stop } = await serverFor(t, { dataDir });
    await change(http);
    await stop();
    const restarted = await serverFor(t, { dataDir });
    const { status, json } = await restarted.http.get('/v1/kv/?keys').finally(restarted.stop);
    return status === 404 ? [] : json.sort();
  };
  let snapshot;
  const written = await keysAfterRestart(async (http) => {
    for (const key of keys) await http.put('/v1/txn', [setOp(key, 'v')]);
    snapshot = (await http.get('/v1/snapshot')).bytes;
  });
  t.ok(written.join() === keys.sort().join(), 'all are stored');
  const restored = await keysAfterRestart(async (http) => {
    await http.put('/v1/txn', [setOp('b'.repeat(9000), 'v')]);
    await http.put('/v1/snapshot', snapshot);
  });
  t.ok(restored.join() === keys.join(), 'a restore drops the later one');
  t.strictSame(await keysAfterRestart((http) => http.put('/v1/txn', [kvOp('delete-tree', '')])), []);
});

t.test('a database that a crash left half closed opens whole', async (t) => {
  const dataDir = scratchDirectory();
  const { http, stop } = await serverFor(t, { dataDir });
  await http.put('/v1/kv/k', 'kept');
  await stop();
  renameSync(join(dataDir, 'rocksdb'), join(dataDir, 'rocksdb.closing'));
  t.equal((await (await serverFor(t, { dataDir })).http.get('/v1/kv/k?raw')).text, 'kept');
});
