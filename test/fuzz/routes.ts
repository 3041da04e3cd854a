// The bodies, paths and parameters of HTTP routes.
// Nothing here can make the agent dial or run anything: no sample has a check's target, a sidecar, an auth method or a
// CA's provider, and the routes that join, leave, reload or change the cluster are not asked.
import assert from 'node:assert/strict';
import t from 'tap';
import { as, guardedServer, ROOT } from '../support/acl.js';
import { httpClient } from '../support/http.js';
import { routes } from '../support/routes.js';
import { assertClear, assertNoErrors, extremes, fuzz, sendAll } from './harness.js';
import { filled, mutateBytes, mutateValue, numbered, ODD_TEXTS, some } from './mutators.js';
import { WRITES } from './route-samples.js';

const LEFT_OUT =
  /join|leave|reload|monitor|keyring|raft|snapshot|auth-method|log(in|out)|oidc|\/ca\/|agent\/(token|host)|openapi/;
const COMMON = ['dc', 'ns', 'partition', 'stale', 'consistent', 'cached', 'pretty', 'filter', 'index'];
/** Consul answers these with a 500, and its clients match the words. */
const AS_CONSUL = /^(No path to datacenter|invalid session)/i;
const HEADER_BYTES = 1_000_000;

const escaped = (text) => encodeURIComponent(text.toWellFormed());

function oddRequest(random) {
  const { method = 'GET', path, params = {} } = random.pick(routes.filter(({ path }) => !LEFT_OUT.test(path)));
  const text = () => (random() < 0.3 ? random.pick(['web', 'me', '1']) : escaped(random.pick(ODD_TEXTS)));
  const name = () => random.pick(random() < 0.7 && Object.keys(params).length > 0 ? Object.keys(params) : COMMON);
  const query = some(random, 3, () => `&${name()}=${text()}`).join('');
  return [method, `${path.replace(/[:*]\w+/g, text)}?wait=1ms${query}`];
}

t.test('HTTP routes', async (t) => {
  const server = await guardedServer(t, { config: 'connect { enabled = true }' });
  const root = as(httpClient(server.url, { maxHeaderSize: 2 ** 21 }), ROOT);
  async function ask([method, path, body]) {
    const { status, text } = await root.send(method, path, body);
    assertNoErrors(server);
    const isVerdict = status === 503 && path.startsWith('/v1/agent/health/');
    assert(status < 500 || isVerdict || AS_CONSUL.test(text), `${status} ${text.slice(0, 300)}`);
    if (status >= 400 && text && !text.startsWith('{')) assertClear(text);
    return `${status} ${text}`;
  }

  const refused = [];
  for (const write of WRITES) refused.push(await ask(write));
  t.strictSame(
    refused.filter((answer) => !answer.startsWith('200')),
    [],
    'the samples are valid',
  );
  const oddBody = (random) => {
    const [method, path, body] = random.pick(WRITES);
    // A name is taken once, and the refusal of a second would hide what lies behind it.
    const fresh =
      /acl|query|namespace/.test(path) && body.Name ? { ...body, Name: `n${random()}`.replace('.', '') } : body;
    return [method, path, JSON.stringify(mutateValue(random, fresh))];
  };
  await fuzz(t, 'bodies', 150, oddBody, ask);
  await fuzz(t, 'paths and parameters', 100, oddRequest, ask);
  const request = 'PUT /v1/kv/a?flags=1 HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n';
  const oddBytes = (random) => mutateBytes(random, request);
  await fuzz(t, 'HTTP', 30, oddBytes, async (bytes) => {
    assert.doesNotMatch(String(await sendAll(server.addresses.http[0], bytes)), /^HTTP\/1.1 5/);
    assertNoErrors(server);
  });

  const list = (make) => JSON.parse(`[${numbered((n) => `${JSON.stringify(make(n))},`, 500_000).slice(0, -1)}]`);
  const node = { Node: 'large', Address: '127.0.0.1' };
  const register = (more) => ['PUT', '/v1/catalog/register', { ...node, ...more }];
  const entry = (Kind, more) => ['PUT', '/v1/config', { Kind, Name: 'large', ...more }];
  await extremes(
    t,
    [
      ['too long a body', ['PUT', '/v1/catalog/register', filled(' ', 600_000)], /^413/],
      ['a long field name', ['PUT', '/api/kv/v1/entry/b', { data: { [filled('k', 9000)]: 1 } }], /^400/],
      ['a long key', ['PUT', `/v1/kv/${filled('a/', HEADER_BYTES)}`], /^[24]/],
      ['many parameters', ['GET', `/v1/health/service/web?${filled('tag=a&', HEADER_BYTES)}`], /^200/],
      ['a long index', ['GET', `/v1/kv/a?index=${filled('0', HEADER_BYTES)}x`], /^400/],
      ['many tags', register({ Service: { Service: 'large', Tags: list(String) } }), /^[24]/],
      ['many operations', ['PUT', '/v1/txn', list((n) => ({ KV: { Verb: 'get', Key: `${n}` } }))], /^413/],
      ['many checks of a session', ['PUT', '/v1/session/create', { NodeChecks: list(() => 'serfHealth') }], /^[24]/],
      [
        'many identities',
        ['PUT', '/v1/acl/token', { ServiceIdentities: list((n) => ({ ServiceName: `s${n}` })) }],
        /^[24]/,
      ],
      [
        'many sources',
        entry('service-intentions', { Sources: list((n) => ({ Name: `s${n}`, Action: 'deny' })) }),
        /^[24]/,
      ],
    ],
    ask,
  );
  t.match(String(await sendAll(server.addresses.http[0], `GET /${filled('a', 2 ** 20 + 9)}`)), /^(HTTP\/1.1 431|$)/);
  t.equal(await ask(['PUT', '/v1/kv/after', 'x']), '200 true');
});
