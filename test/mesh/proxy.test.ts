import { once } from 'node:events';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { connect as connectTls } from 'node:tls';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { guardedServer, rule } from '../support/acl.js';
import { praetor } from '../support/binary.js';
import { must, register } from '../support/discovery.js';
import { freePort } from '../support/loopback.js';
import { configure, entry, intend, rotateRoot } from '../support/mesh.js';
import { proxiesFor, say } from '../support/proxies.js';

const { root, make, grant, url } = await guardedServer(t);

const { application, startProxy, sidecar } = proxiesFor(t, { root, make, url });

const upstream = await freePort();
const db = await sidecar('db');
const web = await sidecar('web', [{ DestinationName: 'db', LocalBindPort: upstream }]);

t.test('two services talk once an intention allows it, and a denial holds for the next connection', async (t) => {
  t.equal(await say(upstream), '');
  await intend(root, 'web', 'db', 'allow');
  const large = 'x'.repeat(3e6);
  t.ok((await say(upstream, large)) === `db:${large}`);
  await intend(root, 'web', 'db', 'deny');
  t.equal(await say(upstream), '');
  await t.resolves(waitFor(() => /svc\/web is refused/.test(db.stdout)));
  await intend(root, 'web', 'db', 'allow');
});

t.test('rotations under traffic fail no connection', async (t) => {
  const held = connect({ host: '127.0.0.1', port: upstream, allowHalfOpen: true });
  const answers = [];
  let isOver = false;
  const callers = Array.from({ length: 4 }, async () => {
    while (!isOver) answers.push(await say(upstream));
  });
  const issuerAt = async (port) => {
    const socket = connectTls({ host: '127.0.0.1', port, rejectUnauthorized: false }).on('error', () => {});
    await once(socket, 'secureConnect');
    const { CN } = socket.getPeerCertificate().issuer;
    return socket.destroy() && CN;
  };
  for (let round = 0; round < 3; round++) {
    await rotateRoot(root);
    const { Name } = (await root.get('/v1/connect/ca/roots')).json.Roots.find(({ Active }) => Active);
    for (const { port } of [web, db]) await waitFor(async () => (await issuerAt(port)) === Name);
    const before = answers.length;
    await waitFor(() => answers.length > before + 20);
  }
  isOver = true;
  await Promise.all(callers);
  t.strictSame([...new Set(answers)], ['db:hi']);
  t.equal(await text(held.end('still')), 'db:still');
});

t.test('neither a caller without a certificate nor a server with the wrong one gets through', async (t) => {
  t.equal(
    await text(connectTls({ host: '127.0.0.1', port: db.port, rejectUnauthorized: false }).end('hi')).catch(() => ''),
    '',
  );
  await register(root, 'n', {
    Address: '127.0.0.1',
    Service: { Service: 'bank', Port: db.port, Connect: { Native: true } },
  });
  const port = await freePort();
  const run = await startProxy('web', ['-service', 'web', '-upstream', `bank:${port}`]);
  t.equal(await say(port), '');
  await waitFor(() => /svc\/db, and not spiffe.*svc\/bank/.test(run.stdout));
});

t.test('it follows health, failover and a new upstream', async (t) => {
  const [port, listen] = [await freePort(), await freePort()];
  const spare = await startProxy('spare', [
    '-service=spare',
    `-listen=127.0.0.1:${listen}`,
    `-service-addr=${await application('spare')}`,
    '-token',
    root.token,
    '-register',
  ]);
  await intend(root, 'web', 'spare', 'allow');
  await configure(root, entry('service-resolver', 'db', { Failover: { '*': { Service: 'spare' } } }));
  await must(root.put('/v1/agent/check/fail/service:db-sidecar-proxy'));
  await waitFor(async () => (await say(upstream)) === 'spare:hi');
  await must(root.put('/v1/agent/check/pass/service:db-sidecar-proxy'));
  await waitFor(async () => (await say(upstream)) === 'db:hi');
  await must(root.post('/v1/query', { Name: 'any', Service: { Service: 'spare' } }));
  const Upstreams = [{ DestinationType: 'prepared_query', DestinationName: 'any', LocalBindPort: port }];
  await must(
    root.put('/v1/agent/service/register', {
      Name: 'web',
      Port: 1,
      Connect: { SidecarService: { Port: web.port, Proxy: { Upstreams }, Check: { TTL: '1h' } } },
    }),
  );
  await waitFor(async () => (await say(port)) === 'spare:hi');
  t.equal(await say(upstream), '', 'the old one is closed');
  t.equal((await spare.stop('SIGTERM')).code, 0);
  t.equal((await root.get('/v1/agent/service/spare-proxy')).status, 404);
});

t.test('it takes a number in quotes, and goes on past a faulty key', async (t) => {
  const [port, LocalBindPort] = [await freePort(), await freePort()];
  const Config = { bind_port: String(port), local_connect_timeout_ms: '30000', handshake_timeout_ms: 'soon' };
  const Upstreams = [{ DestinationName: 'db', LocalBindPort, Config: { connect_timeout_ms: '30000' } }];
  const SidecarService = { Address: '127.0.0.1', Proxy: { Config, Upstreams }, Check: { TTL: '1h' } };
  await must(root.put('/v1/agent/service/register', { Name: 'loose', Port: 1, Connect: { SidecarService } }));
  const { stdout } = await startProxy('loose', ['-sidecar-for', 'loose']);
  t.match(stdout, `127.0.0.1:${port}`);
  t.same(stdout.match(/\w+(?= must be)/g), ['handshake_timeout_ms']);
});

t.test('it does not start with what cannot work', async (t) => {
  const run = (token, ...args) => praetor(['connect', 'proxy', '-http-addr', url, '-token', token, ...args]);
  const reader = await grant(rule('service_prefix', '', 'read'));
  t.match(await run(reader.token, '-sidecar-for', 'db'), { code: 1, stderr: /403/ });
  t.match(await run(root.token, '-sidecar-for', 'db'), { code: 1, stderr: /already in use/ });
  t.match(await run(root.token, '-sidecar-for', 'none'), { code: 1, stderr: /no sidecar/ });
  t.match(await run(root.token, '-proxy-id', 'db'), { code: 1, stderr: /not a connect-proxy/ });
});
