import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { FakeClock, waitFor } from '../../sdk/testing.js';
import { agentFor, durable } from '../support/binary.js';
import { must, passingNodes, register } from '../support/discovery.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const WEB = { Name: 'web', Check: { TTL: '10m' } };

t.test('registering again, a reload and a kill leave an instance passing', async (t) => {
  const file = join(scratchDirectory(), 'a.hcl');
  const define = (port, more = '') =>
    writeFileSync(file, `service { name = "db" port = ${port} check { ttl = "10m" } } ${more}`);
  define(1);
  const args = [...durable(scratchDirectory()), '-node=me', '-config-file', file];
  const agent = await agentFor(t, args);
  const { http } = agent;
  await must(http.put('/v1/agent/service/register', WEB));
  for (const id of ['web', 'db']) await must(http.put(`/v1/agent/check/pass/service:${id}`));
  const indexes = (client) =>
    Promise.all(['web', 'db'].map(async (id) => (await client.get(`/v1/health/checks/${id}`)).index));
  for (const id of ['web', 'db']) await waitFor(async () => (await passingNodes(http, id)).length);
  const before = await indexes(http);
  await must(http.put('/v1/agent/service/register', WEB));
  define(2, 'log_level = "error"');
  agent.child.kill('SIGHUP');
  await waitFor(async () => (await http.get('/v1/catalog/service/db')).json[0].ServicePort === 2);
  t.strictSame(await indexes(http), before);
  await must(http.put('/v1/agent/check/register', { Name: 'quiet', TTL: '10m', Status: 'warning' }));
  await must(http.put('/v1/agent/check/pass/quiet'));
  t.notMatch(agent.stdout, 'quiet', 'the new log level holds');

  writeFileSync(file, 'service { port = 3 }');
  t.match(await http.put('/v1/agent/reload'), { status: 400, text: /a\.hcl:1:/ });
  t.equal((await http.get('/v1/agent/service/db')).json.Port, 2);
  define(2);
  await agent.stop();
  const again = (await agentFor(t, args)).http;
  await must(again.put('/v1/agent/service/register', { Name: 'later' }));
  t.strictSame(await indexes(again), before);
  t.strictSame(await passingNodes(again, 'web'), ['me']);
});

t.test('anti-entropy undoes changes to the catalog, but for tags that may be overridden', async (t) => {
  const clock = new FakeClock();
  const { http } = await serverFor(t, { clock, config: 'node_name = "me"' });
  for (const Name of ['strict', 'loose', 'lost'])
    await must(http.put('/v1/agent/service/register', { Name, Tags: ['own'], EnableTagOverride: Name === 'loose' }));
  for (const Service of ['strict', 'loose', 'stray'])
    await register(http, 'me', { SkipNodeUpdate: true, Service: { Service, Tags: ['other'], Port: 9 } });
  await http.put('/v1/catalog/deregister', { Node: 'me', ServiceID: 'lost' });
  clock.advance(120_000);
  const listed = async () => (await http.get('/v1/catalog/services')).json;
  await waitFor(() => listed().then(({ stray, lost, strict }) => !stray && lost && strict.join() === 'own'));
  t.strictSame(await listed(), { consul: [], loose: ['other'], lost: ['own'], strict: ['own'] });
  t.match((await http.get('/v1/agent/service/loose')).json, { Tags: ['other'], Port: 0 });
});

t.test('maintenance takes an instance out, and outlasts a restart', async (t) => {
  const options = { dataDir: scratchDirectory(), config: 'node_name = "me"' };
  const first = await serverFor(t, options);
  await must(first.http.put('/v1/agent/service/register', { Name: 'web' }));
  await must(first.http.put('/v1/agent/service/maintenance/web?enable=true&reason=why'));
  await first.stop();
  const { http } = await serverFor(t, options);
  t.match(await http.get('/v1/agent/health/service/name/web?format=text'), { status: 503, text: 'maintenance' });
  t.strictSame(await passingNodes(http, 'web'), []);
  await must(http.put('/v1/agent/service/maintenance/web?enable=false'));
  t.strictSame(await passingNodes(http, 'web'), ['me']);
});

t.test("metrics count commits and controllers' work, in both formats", async (t) => {
  const { http } = await serverFor(t, { config: 'telemetry { prometheus_retention_time = "1m" }' });
  await must(http.put('/v1/agent/service/register', WEB));
  const { text } = await http.get('/v1/agent/metrics?format=prometheus');
  t.match(text, /^consul_raft_commitTime_count [1-9]/m);
  t.match(text, /^consul_controller_\w+\{controller="catalog\/health"\} \d/m);
  const { Gauges } = (await http.get('/v1/agent/metrics')).json;
  t.equal(Gauges.find(({ Name }) => Name === 'consul.agent.services').Value, 1);
});
