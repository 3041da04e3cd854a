import { CatalogCheck, CatalogNode, CatalogService, KvEntry } from 'praetor/types';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { browserFor, consoleFor } from '../support/browser.js';
import { createSession, instance, must, register } from '../support/discovery.js';
import { serverFor } from '../support/server.js';

const browser = await browserFor(t);
const OUTPUT = `HTTP GET http://10.0.3.7:8080/health: 503 Service Unavailable\n${'    at Pool.acquire (pool.js:118:21)\n'.repeat(40)}${'x'.repeat(500)}`;
const firstCells = (ui) => ui.page.locator('tbody:not(.gap) td:first-child').allInnerTexts();

async function inBatches(client, count, write) {
  for (let start = 0; start < count; start += 250)
    await client.transact((operations) => {
      for (let n = start; n < start + 250; n++) write(operations, n);
    });
}

t.test('the overview and the lists put failures first, with 2,000 instances and long output', async (t) => {
  const { http, url, client } = await serverFor(t, { config: 'node_name = "server-1"' });
  const fleet = [
    ['app-1', 'checkout', 'passing', ['v2', 'canary']],
    ['app-2', 'checkout', 'warning', ['v1']],
    ['app-1', 'search', 'passing', Array.from({ length: 25 }, (_, n) => `shard-${n}`)],
    ['db-1', 'postgres', 'passing', ['primary']],
    ['db-2', 'postgres', 'critical', ['replica']],
  ];
  for (const [node, name, status, Tags] of fleet) {
    const { Service, Check } = instance(name, status, { Tags, Meta: { team: `Team-${name}` } });
    await register(http, node, {
      Service,
      Check: { ...Check, Output: { warning: 'p99 is 870 ms', critical: 'replication lags by 412 s' }[status] },
    });
  }
  await inBatches(client, 2000, (operations, n) => {
    const [node, id, fails] = [`worker-${n % 200}`, `web-${n}`, n % 700 === 699];
    if (n < 200) operations.write(CatalogNode, { name: node, data: { address: `10.0.3.${n + 1}` } });
    operations.write(CatalogService, {
      name: `${node}/${id}`,
      data: { name: 'web', port: 8080 + Math.floor(n / 200), tags: ['http'] },
    });
    operations.write(CatalogCheck, {
      name: `${node}/${id}`,
      data: { name: 'HTTP', serviceId: id, status: fails ? 'critical' : 'passing', output: fails ? OUTPUT : '200 OK' },
    });
  });
  await must(http.put('/v1/namespace', { Name: 'team' }));
  await register(http, 'app-1', instance('batch', 'critical'), { 'X-Consul-Namespace': 'team' });

  const ui = await consoleFor(t, browser, url);
  await ui.page.goto(`${url}/ui`);
  for (const text of ['replication lags', 'team/batch', 'Every request', /No snapshot|finds no trouble|notice/])
    await ui.sees(text);
  await ui.page.getByRole('row', { name: /server-1 answers leader/ }).waitFor();
  t.ok((await ui.page.locator('svg.chart').count()) > 2);
  await ui.inspect('overview');

  await ui.follow('Services');
  await ui.sees('5 in all');
  t.same(await firstCells(ui), ['postgres', 'web', 'checkout', 'consul', 'search']);
  await ui.inspect('services');
  await ui.press('19 more');
  await ui.sees('shard-24');
  await ui.fill({ 'Search the services': '  team-CHECK   ana ' });
  await ui.sees('1 of 5');
  await ui.fill({ 'Search the services': '' });
  await ui.press('2 critical');
  await ui.follow('web');
  await ui.sees('1,998 passing');
  await ui.inspect('service');
  await ui.press('All');
  const { width } = await ui.page.getByRole('cell', { name: 'web-699' }).boundingBox();
  t.ok(width > 100, 'long output does not crush the other columns');
  await ui.enter('Checks');
  await ui.sees('200 OK');
  await ui.inspect('checks');
  for (const _ of [1, 2]) await ui.page.goBack();
  await ui.sees('2 of 5');

  await ui.follow('Nodes');
  await ui.page.getByRole('row', { name: /app-1 1 critical ?2 passing/ }).waitFor();
  await ui.inspect('nodes');
  await ui.follow('app-1');
  await ui.sees('team/batch');
  t.match(await ui.page.locator('dl').innerText(), /1 critical\s*2 passing/, 'the counts agree across namespaces');
  await ui.inspect('node');
  await register(http, 'app-1', instance('search', 'warning'));
  await ui.sees('1 warning');
  await ui.page.setViewportSize({ width: 390, height: 760 });
  t.ok((await ui.page.getByRole('banner').boundingBox()).height < 70);
  await ui.page.getByRole('button', { name: 'Menu' }).click();
  await ui.follow('Cluster');
  await ui.page.getByRole('row', { name: /server-1.*alive.*server/ }).waitFor();
  await ui.inspect('cluster');
});

t.test('100,000 keys scroll, stay live, and are found again by Back and by a link', async (t) => {
  const { client, http, url } = await serverFor(t);
  const nameOf = (n) => `key-${String(n).padStart(6, '0')}`;
  await inBatches(client, 100_000, (operations, n) =>
    operations.write(KvEntry, { name: `big/${nameOf(n)}`, data: {} }),
  );
  const ui = await consoleFor(t, browser, url);
  const scrollTo = (y) => ui.page.evaluate(`scrollTo(0, ${y})`);
  await ui.open('kv?prefix=big/');
  await ui.sees('100,000 in all');
  await scrollTo('document.body.scrollHeight');
  await ui.sees(nameOf(99_999));
  t.ok((await ui.page.locator('tr').count()) < 210);
  await scrollTo(1_000_000);
  await ui.page.waitForURL(/page=4\d\d$/);
  const name = await ui.page.evaluate(
    'document.elementFromPoint(300, 400).closest("tr").querySelector("a").textContent',
  );
  const topOf = async () => (await ui.page.getByText(name).boundingBox()).y;
  const top = await topOf();
  await ui.follow(name);
  await ui.sees('Modify index');
  await ui.page.goBack();
  await waitFor(async () => Math.abs((await topOf()) - top) < 3);
  await ui.fill({ 'Search the keys': '9999 KEY-03' });
  await ui.sees('1 of 100,000');
  await ui.page.reload();
  await ui.sees(nameOf(39_999));

  await ui.open('resources?type=kv.v1.Entry&page=1000');
  await ui.sees(nameOf(49_950));
  await must(http.put(`/v1/kv/big/${nameOf(49_950)}-new`, ''));
  await ui.sees(`${nameOf(49_950)}-new`);
});

t.test("a node's sessions and maintenance", async (t) => {
  const { http, url } = await serverFor(t, { config: 'node_name = "me"' });
  await must(http.put('/v1/agent/service/register', { Name: 'api' }));
  await register(http, 'external', instance('db'));
  const session = await waitFor(() => createSession(http, { Name: 'patroni' }));
  await must(http.put(`/v1/kv/leader?acquire=${session}`, ''));
  const ui = await consoleFor(t, browser, url);
  await ui.open('nodes?name=me&view=sessions');
  await ui.sees('leader');
  await ui.inspect('sessions');
  await ui.press('End');
  await ui.sees('That releases');
  await ui.inspect('confirmation');
  t.match(await ui.confirm('End'), /"patroni"[\s\S]*1 key: leader/);
  await ui.sees('It has no sessions');

  for (const [node, what, service] of [
    ['me', 'The instance api', 'api'],
    ['external', 'The whole node', 'db'],
  ]) {
    const passing = async () => (await http.get(`/v1/health/service/${service}?passing`)).json.length;
    await ui.open(`nodes?name=${node}&view=maintenance`);
    await ui.input('What').selectOption(what);
    await ui.fill({ Reason: 'a new kernel' });
    await ui.press('Start maintenance');
    if (!what.startsWith('The instance')) t.match(await ui.confirm('Start maintenance'), `Take ${node} out of use?`);
    await ui.button('End maintenance').waitFor();
    t.equal(await passing(), 0);
    if (node === 'me') await ui.inspect('maintenance');
    await ui.follow('Services');
    await ui.sees('1 in maintenance');
    await ui.follow(service);
    await ui.sees('a new kernel');
    for (const _ of [1, 2]) await ui.page.goBack();
    await ui.press('End maintenance');
    await waitFor(passing);
  }
});

t.test("intentions and config entries are edited, and a service's connections are drawn", async (t) => {
  const { http, url } = await serverFor(t);
  const proxy = { DestinationServiceName: 'api', Upstreams: [{ DestinationName: 'db', LocalBindPort: 1 }] };
  await register(http, 'n', { Service: { Service: 'api-proxy', Kind: 'connect-proxy', Port: 1, Proxy: proxy } });
  await register(http, 'n', instance('db', 'critical'));
  await must(
    http.put('/v1/config', { Kind: 'service-intentions', Name: '*', Sources: [{ Name: '*', Action: 'deny' }] }),
  );
  const ui = await consoleFor(t, browser, url);
  await ui.open('services?name=api&view=connections');
  await ui.follow('Edit who may call it');
  await ui.fill({ 'Name of caller 1': 'web' });
  await ui.press('Create');
  await ui.press('Add a caller');
  await ui.fill({ 'Name of caller 2': 'crawler' });
  await ui.input('Action of caller 2').selectOption('deny');
  await ui.press('Save');
  await ui.sees('Saved.');
  await ui.inspect('intention');
  await ui.follow('Intentions');
  await ui.sees('crawler');
  await ui.inspect('intentions');
  await ui.open('services?name=api&view=connections');
  await ui.sees("A proxy's upstream");
  await ui.sees('1 critical');
  t.match(
    await ui.page.getByLabel('Callers').innerText(),
    /crawler[\s\S]*deny[\s\S]*web → api\s+allow\s+Every other service in default \(\*\)[\s\S]*deny/,
  );
  t.match(await ui.page.getByLabel('Upstreams').innerText(), /db[\s\S]*By the intention \* → \*\s+deny/);
  await ui.inspect('connections');

  await ui.open('config?new');
  await ui.fill({ Name: 'api', Settings: '{ "Protocol": }' });
  await ui.press('Create');
  await ui.page.locator('textarea[aria-invalid=true]').waitFor();
  await ui.fill({ Settings: '{ "Protocol": "http" }' });
  await ui.press('Create');
  await ui.button('Delete').waitFor();
  t.equal((await http.get('/v1/config/service-defaults/api')).json.Protocol, 'http');
  await ui.inspect('config-entry');
  await ui.press('Delete');
  await ui.confirm('Delete');
  await ui.sees('2 in all');
  await ui.inspect('config-entries');
});

t.test('10,000 services scroll, are searched, and show a new failure first', async (t) => {
  const { client, http, url } = await serverFor(t);
  const nameOf = (n) => `svc-${String(n).padStart(5, '0')}`;
  await inBatches(client, 10_000, (operations, n) => {
    if (n < 200) operations.write(CatalogNode, { name: `worker-${n}`, data: { address: `10.0.3.${n + 1}` } });
    operations.write(CatalogService, { name: `worker-${n % 200}/${nameOf(n)}`, data: { name: nameOf(n) } });
  });
  const ui = await consoleFor(t, browser, url);
  await ui.open('services');
  await ui.sees(nameOf(0));
  await ui.page.evaluate('scrollTo(0, document.body.scrollHeight)');
  await ui.sees(nameOf(9999));
  t.ok((await ui.page.locator('tr').count()) < 210, 'only the rows near the window are drawn');
  await ui.page.evaluate('scrollTo(0, 0)');
  await register(http, 'late', instance(nameOf(7777), 'critical'));
  await waitFor(async () => (await firstCells(ui))[0]?.includes(nameOf(7777)), 30_000);
  await ui.fill({ 'Search the services': 'SVC-05432' });
  await waitFor(async () => (await firstCells(ui)).join() === nameOf(5432));
});
