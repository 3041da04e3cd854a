import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer as httpServer } from 'node:http';
import { createServer as http2Server } from 'node:http2';
import { createServer as tcpServer } from 'node:net';
import t from 'tap';
import { FakeClock, waitFor } from '../../sdk/testing.js';
import { listening, must } from '../support/discovery.js';
import { freePort } from '../support/loopback.js';
import { scratchDirectory, serverFor } from '../support/server.js';

async function setUp(t, options = {}) {
  const server = await serverFor(t, { ...options, config: `node_name = "me" ${options.config ?? ''}` });
  const { http } = server;
  const checks = async () => (await http.get('/v1/agent/checks')).json;
  return {
    ...server,
    checks,
    add: (Name, more) => must(http.put('/v1/agent/check/register', { Name, ...more })),
    becomes: (id, status) => waitFor(async () => (await checks())[id].Status === status),
  };
}

t.test('each kind of check passes and fails, and the catalog has its result', async (t) => {
  const config = 'enable_script_checks = true check_update_interval = "0s"';
  const { http, add, addresses } = await setUp(t, { ports: { grpc: 0 }, config });
  const at = async (server) => `127.0.0.1:${await listening(t, server)}`;
  const web = await at(
    httpServer(({ url }, response) => url === '/hang' || response.writeHead(Number(url.slice(1))).end('said')),
  );
  const [h2, mute] = [await at(http2Server()), await at(tcpServer())];
  const udp = createSocket('udp4').bind(0, '127.0.0.1');
  await once(udp, 'listening');
  t.teardown(() => udp.close());
  const raw = (answer) => at(tcpServer((socket) => socket.on('data', (request) => socket.write(answer(`${request}`)))));
  const sloppy = await raw(() => `HTTP/1.1 200 OK\nBig: ${'x'.repeat(30_000)}\nContent-Length: 9\n\nhalf`);
  const echoing = await raw(
    (request) => `HTTP/1.1 200 OK\r\nContent-Length: ${Buffer.byteLength(request)}\r\n\r\n${request}`,
  );
  const moving = await raw((request) =>
    request.startsWith('GET /new')
      ? `HTTP/1.1 ${/^host: site/im.test(request) ? 200 : 404} -\r\nContent-Length: 0\r\n\r\n`
      : 'HTTP/1.1 302 -\r\nLocation: /new\r\nContent-Length: 0\r\n\r\n',
  );
  const nobody = `127.0.0.1:${await freePort()}`;
  const cases = [
    [{ HTTP: `http://${web}/204` }, 'passing', '204'],
    [{ HTTP: `http://${web}/429` }, 'warning', 'said'],
    [{ HTTP: `http://${web}/500` }, 'critical', '500'],
    [{ HTTP: `http://user:secret@${web}/hang` }, 'critical', /^(?!.*secret).*timed out/],
    [{ HTTP: `http://${sloppy}` }, 'passing', 'half'],
    [{ HTTP: `http://${moving}`, Header: { Host: ['site'], 'Keep-Alive': ['5'] } }, 'passing', '200'],
    [{ HTTP: `http://${echoing}`, Header: { X: ['é☃'] }, Method: 'POST', Body: 'ü' }, 'passing', 'X: é☃'],
    [{ HTTP: `http://${moving}`, DisableRedirects: true }, 'critical', '302'],
    [{ TCP: mute }, 'passing', 'Success'],
    [{ TCP: nobody }, 'critical', 'ECONNREFUSED'],
    [{ TCP: mute, TCPUseTLS: true }, 'critical', 'timed out'],
    [{ UDP: `127.0.0.1:${udp.address().port}` }, 'passing', 'Success'],
    [{ UDP: nobody }, 'critical', 'ECONNREFUSED'],
    [{ GRPC: addresses.grpc[0] }, 'passing', 'success'],
    [{ GRPC: `${addresses.grpc[0]}/absent` }, 'critical', 'gRPC status 5'],
    [{ H2PING: h2, H2PingUseTLS: false }, 'passing', 'successful'],
    [{ H2PING: mute, H2PingUseTLS: false }, 'critical', 'timed out'],
    [{ Args: ['echo', '$(fine)'] }, 'passing', '$(fine)'],
    [{ Args: ['sh', '-c', 'echo hm; exit 1'] }, 'warning', 'hm'],
    [{ Args: ['sh', '-c', 'sleep 30 & wait'] }, 'critical', 'timed out'],
    [{ Args: ['/absent'] }, 'critical', '/absent'],
  ];
  for (const [n, [probe]] of cases.entries()) await add(`c${n}`, { ...probe, Interval: '1s', Timeout: '1500ms' });
  for (const [n, [probe, Status, Output]] of cases.entries()) {
    const listed = async () => (await http.get('/v1/health/node/me')).json.find(({ CheckID }) => CheckID === `c${n}`);
    // On a busy machine, the first try may time out.
    const isSettled = (check) =>
      check.Status === Status &&
      check.Output &&
      (String(Output).includes('timed out') || !/timed out/.test(check.Output));
    t.match(
      await waitFor(() => listed().then((check) => isSettled(check) && check), 30_000),
      { Status, Output },
      JSON.stringify(probe),
    );
  }
});

t.test('thresholds count results in a row', async (t) => {
  const clock = new FakeClock();
  const { add, checks } = await setUp(t, { clock });
  const [codes, seen] = [[200, 500, 500, 500, 200, 200], []];
  const answer = async (_, response) => {
    seen.push((await checks()).c.Status);
    response.writeHead(codes.shift() ?? 200).end();
  };
  const HTTP = `http://127.0.0.1:${await listening(t, httpServer(answer))}`;
  await add('c', {
    HTTP,
    Interval: '1s',
    SuccessBeforePassing: 2,
    FailuresBeforeWarning: 2,
    FailuresBeforeCritical: 3,
  });
  await waitFor(() => clock.advance(100) ?? seen.length > 6, 60_000);
  t.equal(seen.slice(1, 7).join(), 'passing,passing,warning,critical,critical,passing');
});

t.test('a TTL runs out, an alias follows, and a service that stays critical is removed', async (t) => {
  const clock = new FakeClock();
  const { http, add, becomes, checks } = await setUp(t, { clock });
  const Check = { TTL: '10s', DeregisterCriticalServiceAfter: '2m' };
  await must(http.put('/v1/agent/service/register', { Name: 'web', Check }));
  await add('near', { AliasService: 'web' });
  await must(http.put('/v1/agent/check/pass/service:web?note=fine'));
  await becomes('near', 'passing');
  clock.advance(10_000);
  t.match((await checks())['service:web'], { Status: 'critical', Output: /^TTL expired.*fine/ });
  await becomes('near', 'critical');
  clock.advance(119_000);
  t.equal((await http.get('/v1/agent/service/web')).status, 200);
  clock.advance(1000);
  await waitFor(async () => (await http.get('/v1/catalog/service/web')).json.length === 0);
  t.strictSame(Object.keys(await checks()), ['near']);
});

t.test('only a real failure counts towards removal, and registering again starts the timers afresh', async (t) => {
  const clock = new FakeClock();
  const { http, checks } = await setUp(t, { clock });
  const register = (Name, Check) =>
    must(http.put('/v1/agent/service/register', { Name, Check: { ...Check, DeregisterCriticalServiceAfter: '1m' } }));
  await register('silent', { TTL: '10m' });
  await register('restarted', { TTL: '10m' });
  await register('failed', { TTL: '10m' });
  for (const name of ['restarted', 'failed']) await must(http.put(`/v1/agent/check/fail/service:${name}`));
  for (let round = 0; round < 2; round++) {
    await register('beating', { TTL: '50s', Status: 'passing' });
    clock.advance(40_000);
    await register('restarted', { TTL: '10m' });
  }
  const left = await waitFor(() => checks().then((all) => !all['service:failed'] && all));
  t.strictSame(Object.keys(left).sort(), ['service:beating', 'service:restarted', 'service:silent']);
  t.equal(left['service:beating'].Status, 'passing');
});

t.test("a restart does not bring a failed check back to its definition's Status", async (t) => {
  const options = { clock: new FakeClock(), dataDir: scratchDirectory() };
  const { add, stop } = await setUp(t, options);
  await add('lapsed', { TTL: '10s', Status: 'passing' });
  await add('redefined', { TTL: '1h' });
  await add('redefined', { TTL: '1h', Status: 'passing' });
  await add('lapsing meanwhile', { TTL: '30s', Status: 'passing' });
  await add('alive', { TTL: '1h', Status: 'passing' });
  options.clock.advance(20_000);
  await stop();
  options.clock.advance(20_000);
  const after = Object.values(await (await setUp(t, options)).checks());
  t.strictSame(
    after.filter(({ Status }) => Status === 'passing').map(({ Name }) => Name),
    ['alive'],
  );
  t.equal(after.length, 4);
});

t.test('a check in a file needs no name', async (t) => {
  const { checks } = await setUp(t, { config: 'check { id = "x" ttl = "10s" }' });
  t.equal((await checks()).x.Name, 'x');
});

t.test('scripts are off by default, and local ones come from files only', async (t) => {
  const script = { Name: 's', Args: ['true'], Interval: '1s' };
  const inFile = 'check { name = "s" args = ["true"] interval = "1s" }';
  await t.rejects(setUp(t, { config: inFile }), { message: 'Scripts are disabled' });
  const { http, becomes } = await setUp(t, { config: `${inFile} enable_local_script_checks = true` });
  await becomes('s', 'passing');
  t.match(await http.put('/v1/agent/check/register', script), { status: 400, text: 'from remote calls' });
  t.match(await http.put('/v1/agent/service/register', { Name: 'x', Check: script }), { status: 400 });
  t.strictSame((await http.get('/v1/agent/services')).json, {});
});
