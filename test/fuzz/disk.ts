// A full disk under the agent's own files, and damage to any file of a data directory.
import assert from 'node:assert/strict';
import { cpSync, readdirSync, readFileSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { PraetorError } from '../../internal/lib/errors.js';
import { must } from '../support/discovery.js';
import { scratchDirectory, serverFor } from '../support/server.js';
import { assertClear, fuzz } from './harness.js';
import { below } from './mutators.js';

const config = `node_name = "me" encrypt = "${Buffer.alloc(32, 1).toString('base64')}"`;
const SERVICE = { Name: 'web', Port: 80, Check: { TTL: '1h' } };

/** None makes a file longer, so the list of members gains nobody to dial. */
const DAMAGE = {
  flipped: (bytes, at) => bytes.map((byte, position) => (position === at ? byte ^ (1 << (at % 8)) : byte)),
  zeroed: (bytes, at) => bytes.fill(0, at, Math.min(at + 512, bytes.length)),
  cut: (bytes, at) => bytes.subarray(0, at),
  emptied: () => '',
};

t.test('a registration that meets a full disk is refused, and the one before it stands', async (t) => {
  const dataDir = scratchDirectory();
  const { http, stop } = await serverFor(t, { dataDir, config });
  const register = (Port) => http.put('/v1/agent/service/register', { ...SERVICE, Port });
  await must(register(80));
  const next = join(dataDir, 'services', `${readdirSync(join(dataDir, 'services'))[0]}.tmp`);
  symlinkSync('/dev/full', next);
  t.match(await register(81), { status: 500, text: 'no space left' });
  t.equal((await http.get('/v1/agent/service/web')).json.Port, 80);
  rmSync(next, { force: true });
  await must(register(82));
  await stop();
  t.equal((await (await serverFor(t, { dataDir, config })).http.get('/v1/agent/service/web')).json.Port, 82);
});

t.test('a start on a damaged directory refuses in one line, or serves every key', async (t) => {
  const original = scratchDirectory();
  let whole = '';
  // Two runs, so that some of the data is in a table file and some only in the log.
  for (const run of ['first', 'second']) {
    const { http, stop } = await serverFor(t, { dataDir: original, config });
    await must(http.put('/v1/agent/service/register', SERVICE));
    await must(http.put('/v1/agent/check/pass/service:web'));
    for (let n = 0; n < 5; n++) await must(http.put(`/v1/kv/${run}/${n}`, `value ${n}`));
    whole = (await http.get('/v1/kv/?recurse')).text;
    await stop();
  }
  const files = readdirSync(original, { recursive: true })
    .filter((name) => statSync(join(original, name)).isFile() && !/LOG|LOCK|lock/.test(name))
    .sort();
  const zeroed = { name: files.find((name) => name.startsWith('services')), kind: 'zeroed', at: 9 };
  let turn = 0;
  const choose = (random) => {
    if (turn++ === 0) return zeroed;
    const name = files[turn % files.length];
    return { name, kind: random.pick(Object.keys(DAMAGE)), at: below(random, statSync(join(original, name)).size) };
  };
  await fuzz(t, 'damaged directories', files.length + 1, choose, async ({ name, kind, at }) => {
    const dataDir = scratchDirectory();
    cpSync(original, dataDir, { recursive: true });
    writeFileSync(join(dataDir, name), DAMAGE[kind](readFileSync(join(dataDir, name)), at));
    const server = await serverFor({ teardown() {} }, { dataDir, config }).catch((error) => error);
    if (server instanceof Error) {
      assert(server instanceof PraetorError && server.message.includes(dataDir), server);
      assert.doesNotMatch(server.message, /[\0-\n]/);
      assertClear(server.message);
    } else {
      assert.equal((await server.http.get('/v1/kv/?recurse').finally(server.stop)).text, whole);
    }
    rmSync(dataDir, { recursive: true });
  });
});
