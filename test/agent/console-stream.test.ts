import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { guardedServer, ROOT, rule } from '../support/acl.js';
import { must } from '../support/discovery.js';
import { serverFor } from '../support/server.js';

const PATH = '/v1/internal/ui/stream';

/** Resolves to the lines so far, which go on arriving. */
async function streamOf(t, url, queries) {
  const lifetime = new AbortController();
  t.teardown(() => lifetime.abort());
  const { body } = await fetch(url + PATH, { method: 'POST', body: JSON.stringify(queries), signal: lifetime.signal });
  const chunks = [];
  body.pipeTo(new WritableStream({ write: (chunk) => void chunks.push(chunk) })).catch(() => {});
  const lines = () =>
    String(Buffer.concat(chunks))
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  return { lines, answers: (query) => lines().flatMap((line) => (line.query === query ? line.answer : [])) };
}

t.test('each query has its own token, and passes the filters', async (t) => {
  const { url, root, grant } = await guardedServer(t, { config: 'http_config { block_endpoints = ["/v1/session"] }' });
  const reader = await grant(rule('key', 'k', 'read'));
  await must(root.put('/v1/kv/k', 'one'));
  const path = '/v1/kv/k?raw';
  const { lines, answers } = await streamOf(t, url, [
    { path, token: reader.token },
    { path },
    { path: '/v1/session/list', token: ROOT },
  ]);
  await waitFor(() => [0, 1, 2].every((query) => answers(query).length > 0));
  t.match(
    [0, 1, 2].map((query) => answers(query)[0]),
    [{ body: 'one' }, { status: 403 }, { status: 403, body: 'blocked' }],
  );
  t.match(lines()[0], { heartbeat: { node: 'me', hasLeader: true, allowsByDefault: false } });

  const resumed = await streamOf(t, url, [
    { path, token: ROOT, digest: answers(0)[0].digest },
    { path, token: ROOT },
  ]);
  await waitFor(() => resumed.answers(1).length > 0);
  await must(root.put('/v1/kv/k', 'two'));
  await waitFor(() => answers(0).length > 1 && resumed.answers(0).length > 0);
  t.match(resumed.answers(0), [{ body: 'two' }], 'what the caller has is not sent again');
  await reader.revoke();
  await waitFor(() => answers(0).at(-1).status === 403);
});

t.test('it counts as a read, is off with the console, and refuses what is no list of paths', async (t) => {
  const { url, http } = await serverFor(t, { config: 'http_config { allow_write_http_from = ["192.0.2.0/24"] }' });
  const { answers } = await streamOf(t, url, [{ path: '/v1/status/leader', polls: true }]);
  t.equal((await waitFor(() => answers(0)[0])).status, 200);
  for (const queries of [
    {},
    [{ path: 'http://elsewhere/' }],
    [{ path: '/a b' }],
    [{ path: '/', token: 'a\nb' }],
    Array(257).fill({ path: '/' }),
  ])
    t.equal((await http.send('POST', PATH, queries)).status, 400);
  const off = await serverFor(t, { config: 'ui_config { enabled = false }' });
  t.same([(await off.http.get('/ui/')).status, (await off.http.send('POST', PATH, [])).status], [404, 404]);
});
