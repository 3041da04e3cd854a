import t from 'tap';
import { Backup, backups } from '../../examples/backups/backups.js';
import { consoleRoute } from '../../internal/ui/route.js';
import { defineController, defineModule } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { guardedServer, ROOT, rule } from '../support/acl.js';
import { browserFor, consoleFor } from '../support/browser.js';
import { startDatacenter } from '../support/datacenters.js';
import { instance, must, register } from '../support/discovery.js';
import { serverFor } from '../support/server.js';

const browser = await browserFor(t);

async function logIn(ui, secret) {
  await ui.page
    .getByRole('banner')
    .getByRole('link', { name: /Log in|Your token/ })
    .click();
  await ui.input('Token secret').fill(secret);
  await ui.press('Log in');
}

t.test('services and nodes show their health, and follow it', async (t) => {
  const { http, url } = await serverFor(t, { config: 'node_name = "server-1"' });
  const fleet = [
    ['app-1', 'checkout', 'passing', ['v2', 'canary']],
    ['app-2', 'checkout', 'passing', ['v1']],
    ['app-3', 'checkout', 'warning', ['v1']],
    ['app-1', 'search', 'passing', ['http']],
    ['app-2', 'search', 'passing', ['http']],
    ['db-1', 'postgres', 'passing', ['primary']],
    ['db-2', 'postgres', 'critical', ['replica']],
    ['edge-1', 'gateway', 'passing', ['public', 'tls']],
    ['db-2', 'redis', 'passing', ['cache']],
  ];
  for (const [node, name, status, Tags] of fleet) await register(http, node, instance(name, status, { Tags }));
  const ui = await consoleFor(t, browser, url);
  await ui.page.goto(`${url}/ui`);
  await ui.sees('1 critical');
  await ui.inspect('services');
  await ui.input('Search the services').fill('canary');
  await ui.gone('postgres');
  await ui.follow('checkout');
  await ui.sees('1 warning');
  await ui.inspect('service');
  await register(http, 'app-2', instance('checkout', 'passing', { Tags: ['preproduction', 'long'.repeat(30)] }));
  await ui.sees('longlong');
  await ui.page.setViewportSize({ width: 390, height: 720 });
  await ui.inspect('narrow');
  const { height } = await ui.page.getByText('preproduction').first().boundingBox();
  t.ok(height < 30, 'on a phone, a word in a badge stays whole');
  t.equal(await ui.page.evaluate('document.documentElement.scrollWidth'), 390);
  await ui.page.setViewportSize({ width: 1280, height: 720 });
  await register(http, 'app-3', instance('checkout', 'critical'));
  await ui.sees('1 critical');
  await ui.follow('app-1');
  await ui.sees('search');
  await ui.page.reload();
  await ui.sees('192.0.2.1:80');
  await ui.inspect('node');
  await ui.follow('Nodes');
  await ui.sees('edge-1');
  await ui.inspect('nodes');
  await must(http.put('/v1/catalog/deregister', { Node: 'edge-1' }));
  await ui.gone('edge-1');
  await ui.page.goBack();
  await ui.sees('192.0.2.1:80');
});

t.test('events, the cluster, empty states, the keyboard and the theme', async (t) => {
  const { http, url } = await serverFor(t, { config: 'node_name = "server-1"' });
  const ui = await consoleFor(t, browser, url);
  await ui.open('events');
  await ui.sees('None yet');
  await ui.input('Name').fill('deploy');
  await ui.page.keyboard.press('Enter');
  await ui.sees('Fired.');
  await must(http.put('/v1/event/fire/restart', 'the payload'));
  await ui.sees('the payload');
  t.match((await http.get('/v1/event/list')).json, [{ Name: 'deploy' }, { Name: 'restart' }]);
  await ui.inspect('events');

  await ui.open('tokens');
  await ui.sees('ACLs are off');
  await ui.inspect('empty');
  const focused = () => ui.page.evaluate('document.activeElement.textContent');
  await ui.page.keyboard.press('Tab');
  t.equal(await focused(), 'Skip to the content');
  for (let presses = 0; presses < 20 && (await focused()) !== 'Cluster'; presses++) await ui.page.keyboard.press('Tab');
  await ui.page.keyboard.press('Enter');
  await ui.page.getByRole('row', { name: /server-1 leader/ }).waitFor();
  await ui.page.getByRole('row', { name: /server-1 alive server/ }).waitFor();
  t.equal(await ui.page.evaluate('document.activeElement.tagName'), 'MAIN');
  await ui.inspect('cluster');

  await ui.page.getByLabel('Theme').selectOption('dark');
  await ui.open('nonsense');
  await ui.sees('No such page');
  t.equal(await ui.page.evaluate('getComputedStyle(document.body).backgroundColor'), 'rgb(22, 21, 28)');
});

t.test('any type can be browsed, with its conditions, owners and controllers', async (t) => {
  const reconcile = () => Promise.reject(new Error('the vault is sealed'));
  const failing = defineModule({ controllers: [defineController({ name: 'ops/uploader', for: Backup, reconcile })] });
  const { client, url } = await serverFor(t, { modules: [backups, failing] });
  const ui = await consoleFor(t, browser, url);
  await ui.open('resources');
  await ui.sees('ops.v1.Backup');
  await ui.inspect('types');
  await ui.follow('ops.v1.Backup');
  await ui.sees('There are none here');
  await client.write(Backup, { name: 'nightly', data: { database: 'orders' } });
  await ui.sees('Scheduled: true');
  await ui.sees('the vault is sealed');
  await ui.inspect('resources');
  await ui.follow('nightly');
  await ui.sees('"database": "orders"');
  await ui.sees('ops.v1.BackupRun');
  await ui.inspect('resource');
  await ui.page.getByRole('link', { name: /^nightly-/ }).click();
  await ui.follow('Backup nightly');
  await ui.sees('RunCreated');
  await ui.follow('Controllers');
  await ui.sees('the vault is sealed');
  await ui.inspect('controllers');
});

t.test('a token is asked for, refused and taken, and then manages policies, roles and tokens', async (t) => {
  const { url, root, grant } = await guardedServer(t);
  const ui = await consoleFor(t, browser, url);
  await ui.open('policies');
  await ui.sees('This needs a token');
  await logIn(ui, 'not-a-token');
  await ui.sees('The token was refused');
  await ui.inspect('login');
  await logIn(ui, ROOT);
  await ui.sees('global-management');
  await ui.inspect('policies');

  await ui.follow('New policy');
  await ui.input('Name').fill('readers');
  await ui.input('Rules').fill('key_prefix "" { policy = "reed" }');
  await ui.press('Save');
  await ui.page.getByRole('alert').getByText(/rules/i).waitFor();
  await ui.input('Rules').fill(rule('key_prefix', '', 'read'));
  await ui.press('Save');
  await ui.page.getByRole('heading', { name: 'readers' }).waitFor();
  await ui.inspect('policy');
  await ui.input('Rules').fill('operator = "write"');
  const policy = (await root.get('/v1/acl/policy/name/readers')).json;
  await must(root.put(`/v1/acl/policy/${policy.ID}`, { ...policy, Description: 'by another' }));
  await waitFor(async () => (await ui.input('Description').inputValue()) === 'by another');
  await ui.press('Save');
  await ui.sees('someone else has changed this policy');

  await ui.open('roles?new');
  await ui.input('Name').fill('auditors');
  await ui.input('readers').check();
  await ui.press('Save');
  await ui.page.getByRole('heading', { name: 'auditors' }).waitFor();
  await ui.sees('readers');
  await ui.inspect('role');
  await ui.follow('Roles');
  await ui.sees('policy readers');
  await ui.inspect('roles');

  const holder = await grant('acl = "read"', '', { ServiceIdentities: [{ ServiceName: 'web' }], ExpirationTTL: '1h' });
  const { AccessorID, ExpirationTime } = holder.created;
  await ui.follow('Tokens');
  await ui.sees('service web');
  await ui.inspect('tokens');
  await ui.follow(AccessorID);
  await ui.input('auditors').check();
  await ui.press('Save');
  await ui.sees('Saved.');
  t.notMatch(await ui.page.content(), holder.token);
  await ui.inspect('token');
  await ui.press('Reveal');
  await ui.sees(holder.token);
  t.match((await root.get(`/v1/acl/token/${AccessorID}`)).json, {
    Roles: [{ Name: 'auditors' }],
    ServiceIdentities: [{ ServiceName: 'web' }],
    ExpirationTime,
  });
  await ui.open(`resources?type=acl.v1.token&name=${AccessorID}`);
  await ui.sees('It owns nothing');
  t.notMatch(await ui.page.content(), holder.token);
  await ui.press('Reveal');
  await ui.sees(holder.token);

  await ui.follow('Policies');
  await logIn(ui, holder.token);
  await ui.follow('readers');
  await ui.press('Delete');
  await ui.sees('Permission denied');
  await holder.revoke();
  await ui.sees('Your token was refused');
  await ui.gone('Rules');
  await ui.inspect('refused');
});

t.test('the switches reach another namespace and another datacenter', async (t) => {
  const near = await startDatacenter(t, 'near');
  const far = await startDatacenter(t, 'far', { peer: near });
  await must(near.http.put('/v1/namespace', { Name: 'team' }));
  await must(near.http.put('/v1/kv/of-the-team?ns=team', '1'));
  await must(far.http.put('/v1/kv/far-away', '1'));
  const ui = await consoleFor(t, browser, near.server.url);
  await ui.open('kv');
  await ui.sees('There are no keys here');
  await ui.page.getByLabel('Namespace').selectOption('team');
  await ui.follow('of-the-team');
  t.match(ui.page.url(), 'ns=team');
  await ui.page.getByLabel('Namespace').selectOption('default');
  await ui.page.getByLabel('Datacenter').selectOption('far');
  await ui.follow('far-away');
  await ui.input('Value').fill('2');
  await ui.press('Save');
  await waitFor(async () => (await far.http.get('/v1/kv/far-away?raw')).text === '2');
  t.equal((await near.http.get('/v1/kv/far-away')).status, 404);
});

t.test('it is served under a strict policy, where it is configured to be', async (t) => {
  const { http } = await serverFor(t);
  t.match((await http.get('/ui/kv')).headers['content-security-policy'], /^default-src 'none'(?!.*unsafe)/);
  t.equal((await http.get('/ui/assets/..%2F..%2Fpackage.json')).status, 404);
  t.equal((await (await serverFor(t, { config: 'ui_config { enabled = false }' })).http.get('/ui/')).status, 404);
  const moved = await serverFor(t, { config: 'ui_config { content_path = "/ops/console" }' });
  const ui = await consoleFor(t, browser, moved.url);
  await ui.page.goto(`${moved.url}/ops/console/nodes`);
  await ui.sees('127.0.0.1');

  const from = (localAddress, isEnabled) =>
    consoleRoute({ isEnabled, path: '/ui/' }).handle({ localAddress }, { page: '' });
  t.match(await from('192.0.2.1', undefined), { status: 404 });
  t.match(await from('192.0.2.1', true), { body: '<!doctype html>' });
});
