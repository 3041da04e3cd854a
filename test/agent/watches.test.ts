import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { instance, listening, must, register } from '../support/discovery.js';
import { scratchDirectory, serverFor } from '../support/server.js';

/** An HTTP handler. It keeps what it is sent by path, and never answers at /stuck. */
async function handlers(t) {
  const calls = {};
  const take = async (request, response) => {
    const name = request.url.slice(1);
    calls[name] = [...(calls[name] ?? []), await json(request)];
    if (name !== 'stuck') response.end();
  };
  const port = await listening(t, createServer(take));
  const watch = (name, view) => ({
    ...view,
    handler_type: 'http',
    http_handler_config: { path: `http://127.0.0.1:${port}/${name}`, timeout: '10m' },
  });
  const file = join(scratchDirectory(), 'watches.json');
  return { calls, watch, file, configure: (watches) => writeFileSync(file, JSON.stringify({ watches })) };
}

t.test('all seven types fire, beside handlers that hang or fail', async (t) => {
  const { calls, watch, file, configure } = await handlers(t);
  const views = {
    key: { key: 'app/a' },
    keyprefix: { prefix: 'app/' },
    services: {},
    nodes: {},
    service: { service: 'web', passingonly: true },
    checks: { state: 'passing' },
    event: { name: 'deploy' },
  };
  const output = join(scratchDirectory(), 'output');
  configure([
    watch('stuck', { type: 'key', key: 'app/a' }),
    { type: 'key', key: 'app/a', args: ['false'] },
    { type: 'key', key: 'app/a', args: ['sh', '-c', 'cat > "$0"; echo $CONSUL_INDEX >> "$0"', output] },
    ...Object.entries(views).map(([type, view]) => watch(type, { type, ...view })),
  ]);
  const { http, logged } = await serverFor(t, { configPaths: [file] });
  await waitFor(() => calls.stuck);
  await http.put('/v1/kv/app/a', 'new');
  await register(http, 'web-node', instance('web'));
  await http.put('/v1/event/fire/deploy', 'new');
  for (const type of Object.keys(views)) await waitFor(() => /web|bmV3/.test(JSON.stringify(calls[type].at(-1))));
  const { index } = await http.get('/v1/kv/app/a');
  await waitFor(() => readFileSync(output, 'utf8').endsWith(`}\n${index}\n`));
  t.equal(calls.stuck.length, 1);
  t.match(logged[0], { message: "a watch's handler failed" });
});

t.test('a reload leaves an unchanged watch running', async (t) => {
  const { calls, watch, file, configure } = await handlers(t);
  const [kept, dropped, added] = ['kept', 'dropped', 'added'].map((name) => watch(name, { type: 'key', key: 'a' }));
  configure([kept, dropped]);
  const { http, reload } = await serverFor(t, { configPaths: [file] });
  await waitFor(() => calls.kept && calls.dropped);
  configure([added, kept]);
  await reload();
  await waitFor(() => calls.added);
  await http.put('/v1/kv/a', '1');
  await waitFor(() => calls.added.at(-1) && calls.kept.at(-1));
  t.strictSame([calls.kept.length, calls.dropped.length], [2, 1]);
});

t.test('each event is handled once and in order, across a restart, and the last 256 are kept', async (t) => {
  const { calls, watch, file, configure } = await handlers(t);
  configure([watch('events', { type: 'event' })]);
  const options = { configPaths: [file], dataDir: scratchDirectory(), config: 'node_name = "me"' };
  const handled = () => calls.events.flat().map(({ Name }) => Name);
  const fired = [];
  for (const count of [20, 260]) {
    const { http, stop } = await serverFor(t, options);
    await must(http.put('/v1/event/fire/elsewhere?node=^other$'));
    await must(http.put('/v1/event/fire/unserved?service=web'));
    for (let n = 0; n < count; n++) fired.push((await must(http.put(`/v1/event/fire/e${fired.length}`))).json.Name);
    await waitFor(() => handled().at(-1) === fired.at(-1));
    const { json: listed, headers } = await http.get('/v1/event/list');
    const [high, low] = listed.at(-1).ID.replaceAll('-', '').match(/.{16}/g);
    t.equal(BigInt(headers['x-consul-index']), BigInt(`0x${high}`) ^ BigInt(`0x${low}`));
    t.equal(listed.length, Math.min(count, 256));
    await waitFor(async () => (await http.get('/api/event/v1/event')).json.resources.length <= 256);
    await stop();
  }
  t.strictSame(handled(), fired);
});
