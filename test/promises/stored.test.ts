// What an earlier release stored opens whole. docs/compatibility.md says what to do if this fails.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { launch } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { inRepository } from '../support/repository.js';
import { scratchDirectory } from '../support/server.js';
import { answerTo, builtInTypes, NODE, resourcesOf, startKeeper } from './keeper.js';

const YEAR_MS = 365 * 24 * 3_600_000;
const sets = readdirSync(inRepository('test/promises')).filter((name) => name.startsWith('format-'));
const pathOf = (set, file) => inRepository('test/promises', set, file);
const recordOf = (set, backend) => JSON.parse(readFileSync(pathOf(set, `${backend}.json`), 'utf8'));

/** A server rewrites these as it starts, with its own version, and counts itself among the servers. */
const SERVERS_OWN = [`catalog.v1.Service default/${NODE}/consul`, 'catalog.v1.ServiceSummary default/consul'];

for (const backend of ['rocksdb', 'raft']) {
  t.test(`every built-in type is in a fixture of ${backend}`, async (t) => {
    const names = sets.flatMap((set) => Object.keys(recordOf(set, backend).resources));
    const missing = builtInTypes.map(({ id }) => id).filter((id) => !names.some((name) => name.startsWith(`${id} `)));
    t.strictSame(missing, [], 'write each in test/promises/contents.ts, and run "npm run record:fixtures -- NEW-SET"');
  });

  for (const set of sets) {
    t.test(`the ${backend} data directory of ${set}`, async (t) => {
      const record = recordOf(set, backend);
      const dataDir = scratchDirectory();
      const unpacked = await launch('tar', ['-xzf', pathOf(set, `${backend}.tar.gz`), '-C', dataDir]).exited;
      t.equal(unpacked.code, 0, `it unpacks ${unpacked.stderr}`);
      const keys = JSON.parse(readFileSync(join(dataDir, 'lan.keyring'), 'utf8'));
      const options = { time: record.time, dataDir, isRaft: backend === 'raft' };
      if (readFileSync(join(dataDir, 'format'), 'utf8').startsWith('praetor 2') && process.version.startsWith('v20.'))
        return await t.rejects(keeperFor(t, options), /Run Praetor under Node.js 22.18 or later/);
      const keeper = await keeperFor(t, options);

      // Once this is in the catalog, the agent has compared that with the services and checks in its files.
      await must(keeper.root.put('/v1/agent/service/register', { Name: 'newcomer' }));
      await waitFor(async () => (await keeper.root.get('/v1/catalog/service/newcomer')).json.length > 0);
      await compareResources(t, keeper, record, (resource) => resource);
      for (const { path, token, local, ...wanted } of record.answers)
        t.hasStrict(await answerTo(keeper.http, { path, token }), local ? { body: wanted.body } : wanted, path);
      const rings = (await keeper.root.get('/v1/operator/keyring')).json;
      const held = rings.map(({ Keys }) => Object.keys(Keys).sort());
      t.strictSame(held, [keys.toSorted(), keys.toSorted()], 'both pools have their keys');
      await writeAgain(t, keeper, record);

      await keeper.stop();
      const later = await keeperFor(t, { ...options, time: Date.parse(record.time) + YEAR_MS });
      t.equal((await later.root.get('/v1/kv/app/plain?raw')).text, 'written again', 'that write is stored');
      const isDue = /^(kv\.v1\.Expiry|session\.v1\.LockDelay|replication\.v1\.Removal) /;
      const due = async () => Object.keys(await resourcesOf(later.client)).filter((name) => isDue.test(name));
      await t.resolves(
        waitFor(async () => (await due()).length === 0),
        'a year on, what was to expire has',
      );
    });
  }
}

for (const set of sets) {
  t.test(`the snapshot of ${set}`, async (t) => {
    const record = recordOf(set, 'rocksdb');
    const keeper = await keeperFor(t, { time: record.time, node: 'restorer' });
    await must(keeper.root.put('/v1/snapshot', readFileSync(pathOf(set, 'rocksdb.snap'))));
    await waitFor(async () => (await keeper.root.get('/v1/health/node/restorer')).json.length > 0);
    // A restore may raise any index but that of creation.
    await compareResources(t, keeper, record, (resource) => undated(resource));
    for (const { path, token, status, body } of record.answers.filter(({ local }) => !local))
      t.hasStrict(await answerTo(keeper.http, { path, token }), { status, body: undated(body) }, path);
    await writeAgain(t, keeper, record);
  });
}

async function keeperFor(t, options) {
  const keeper = await startKeeper(options);
  t.teardown(() => keeper.stop());
  return keeper;
}

async function compareResources(t, { client, errors }, record, compared) {
  const found = await resourcesOf(client);
  for (const [name, wanted] of Object.entries(record.resources)) {
    if (SERVERS_OWN.includes(name)) t.equal(found[name]?.uid, wanted.uid, name);
    else t.strictSame(compared(found[name]), compared(wanted), name);
  }
  const isStray = (name) => !(name in record.resources) && found[name].createIndex <= lastIndexOf(record);
  t.strictSame(Object.keys(found).filter(isStray), [], 'nothing that was deleted is back');
  const unexpected = errors.filter((error) => !error.includes('this heirloom is kept'));
  t.strictSame(unexpected, [], 'no error is logged');
}

async function writeAgain(t, { root }, record) {
  const [{ ModifyIndex: before }] = (await root.get('/v1/kv/app/plain')).json;
  t.equal((await root.put(`/v1/kv/app/plain?cas=${before}`, 'written again')).json, true, 'it takes a write');
  t.ok((await root.get('/v1/kv/app/plain')).index > lastIndexOf(record), 'at a new index');
}

function lastIndexOf({ resources }) {
  return Math.max(...Object.values(resources).map(({ version }) => version));
}

function undated(value = null) {
  const isDate = (key, each) => /^modifyIndex$/i.test(key) || (key === 'version' && /^\d+$/.test(each));
  return JSON.parse(JSON.stringify(value, (key, each) => (isDate(key, each) ? undefined : each)));
}
