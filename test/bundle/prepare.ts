// The last step of the tests' build. It gives each module of the bundle a file with the same exports, for the tests to
// import. Then it does what most tests do, on loopback, and keeps the code that V8 has compiled by then.
import { mkdirSync, writeFileSync } from 'node:fs';
import { httpClient } from '../support/http.js';
import { COMPILED, modules, script } from './load.js';

for (const [name, load] of Object.entries(modules)) {
  const file = new URL(`exports/${name}`, import.meta.url);
  const names = Object.keys(await load());
  const lines = [
    `import { modules } from '${'../'.repeat(name.split('/').length)}load.js';`,
    `const loaded = await modules['${name}']();`,
    `export const { ${names.filter((each) => each !== 'default').join(', ')} } = loaded;`,
    names.includes('default') ? 'export default loaded.default;' : '',
  ];
  mkdirSync(new URL('.', file), { recursive: true });
  writeFileSync(file, lines.join('\n'));
}

const { t } = await modules['tap.js']();
const { startTestServer } = await modules['sdk/testing.js']();
await t.test('a server answers', async (t) => {
  const { url, stop } = await startTestServer();
  t.teardown(stop);
  t.match(await httpClient(url).put('/v1/kv/a', 'v'), { status: 200 });
  t.strictSame((await httpClient(url).get('/v1/kv/?keys')).json, ['a']);
});
writeFileSync(COMPILED, script.createCachedData());
