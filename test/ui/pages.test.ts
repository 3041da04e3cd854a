import t from 'tap';
import { Backup, backups } from '../../examples/backups/backups.js';
import { rollouts } from '../../examples/rollout/controller.js';
import { Rollout } from '../../examples/rollout/types.js';
import { consoleRoute } from '../../internal/ui/route.js';
import { defineController, defineModule } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, praetor } from '../support/binary.js';
import { browserFor, consoleFor } from '../support/browser.js';
import { startDatacenter } from '../support/datacenters.js';
import { must } from '../support/discovery.js';
import { programFor } from '../support/programs.js';
import { inRepository } from '../support/repository.js';
import { serverFor } from '../support/server.js';

const browser = await browserFor(t);

t.test('events, empty states, the keyboard and the theme', async (t) => {
  const { http, url } = await serverFor(t);
  const ui = await consoleFor(t, browser, url);
  await ui.open('events');
  await ui.sees('There are none');
  await ui.fill({ Name: 'deploy' });
  await ui.button('Fire').dblclick({ delay: 60 });
  await ui.sees('Fired.');
  await must(http.put('/v1/event/fire/restart', 'the payload'));
  await ui.sees('the payload');
  t.same(
    (await http.get('/v1/event/list')).json.map(({ Name }) => Name),
    ['deploy', 'restart'],
  );
  t.ok(Date.now() - Date.parse(await ui.page.locator('time').first().getAttribute('datetime')) < 60_000);
  await ui.inspect('events');

  await ui.open('tokens');
  await ui.sees('ACLs are off');
  const focused = () => ui.page.evaluate('document.activeElement.textContent');
  await ui.page.keyboard.press('Tab');
  t.equal(await focused(), 'Skip to the content');
  for (let presses = 0; presses < 30 && (await focused()) !== 'Cluster'; presses++) await ui.page.keyboard.press('Tab');
  await ui.page.keyboard.press('Enter');
  await ui.sees('Members');
  await waitFor(async () => (await ui.page.evaluate('document.activeElement.tagName')) === 'MAIN');

  await ui.page.getByLabel('Theme').selectOption('dark');
  await ui.open('nonsense');
  await ui.sees('No such page');
  t.equal(await ui.page.evaluate('getComputedStyle(document.body).backgroundColor'), 'rgb(22, 21, 28)');
});

t.test('any type can be browsed, with its conditions, owners, events and controllers', async (t) => {
  const reconcile = () => Promise.reject(new Error('the vault is sealed'));
  const failing = defineModule({ controllers: [defineController({ name: 'ops/uploader', for: Backup, reconcile })] });
  const { client, http, url } = await serverFor(t, { modules: [backups, failing] });
  const ui = await consoleFor(t, browser, url);
  await ui.open('resources');
  await ui.sees('ops.v1.Backup');
  await ui.inspect('types');
  await ui.follow('ops.v1.Backup');
  await ui.sees('There are none here');
  await client.write(Backup, { name: 'nightly', data: { database: 'orders' } });
  await ui.sees('Scheduled: true');
  // This raises no index.
  await must(http.send('PATCH', '/api/ops/v1/backup/nightly', { labels: { team: 'shop' } }));
  await ui.sees(/team.*shop/);
  await ui.follow('nightly');
  for (const text of ['"database": "orders"', 'ReconcileFailed']) await ui.sees(text);
  await ui.page.getByRole('link', { name: /^BackupRun nightly-/ }).click();
  await ui.follow('Backup nightly');
  await ui.sees('BackupRun nightly-');
  await ui.press('Delete');
  t.match(await ui.confirm('Cancel'), /also deletes.*BackupRun nightly-/);
  await ui.follow('Controllers');
  await ui.sees('the vault is sealed');
  await ui.inspect('controllers');
});

t.test('a resource is created, edited and deleted, and a controller that has died is marked', async (t) => {
  const agent = await agentFor(t);
  for (const version of ['v1', 'v2'])
    await praetor([
      'type',
      'register',
      `-http-addr=${agent.address}`,
      inRepository(`examples/rollout/proto/deploy/${version}/rollout.proto`),
    ]);
  for (const Name of ['web', 'next'])
    await must(agent.http.put('/v1/config', { Kind: 'service-defaults', Name, Protocol: 'http' }));
  const env = { CONSUL_GRPC_ADDR: agent.grpcAddress, LEASE_MS: '2000' };
  const controller = programFor(t, [process.execPath, inRepository('dist/examples/rollout/main.js')], { env });
  const ui = await consoleFor(t, browser, `http://${agent.address}`);
  await ui.open(`resources?type=${Rollout.id}`);
  await ui.follow('New resource');
  await ui.fill({
    "The resource's name": 'web',
    service: 'web',
    canary: 'next',
    steps: '[{ "weight": 200 }]',
    Labels: '{ "team": "shop" }',
  });
  await ui.press('Create');
  await ui.page.locator('[id="field-data.steps"][aria-invalid=true]').waitFor();
  await ui.inspect('resource-form');
  await ui.fill({ steps: '[{ "weight": 20 }]' });
  await ui.press('Create');
  for (const text of [`Status from ${rollouts.name}`, '"phase": "Waiting"', 'team=shop']) await ui.sees(text);

  await controller.stop();
  await ui.follow('Edit');
  await ui.fill({ canary: 'later', Labels: '' });
  await ui.press('Save');
  for (const text of ['"canary": "later"', 'outdated', 'deploy/rollout has not been running']) await ui.sees(text);
  await ui.gone('team=shop');
  await ui.inspect('resource');
  await ui.press('Delete');
  t.match(await ui.confirm('Delete'), '1 finalizer: deploy/rollout');
  for (const text of ['being deleted', 'outdated', 'has not been running']) await ui.sees(text);
  await ui.inspect('resources');
  await ui.follow('Overview');
  await ui.sees('not running');
});

t.test(
  'another datacenter has its own keys and events, and the entries of the primary can be edited from it',
  async (t) => {
    const config = 'primary_datacenter = "near"';
    const near = await startDatacenter(t, 'near', { config });
    const far = await startDatacenter(t, 'far', { config, peer: near });
    await must(far.http.put('/v1/kv/far-away', '1'));
    await must(far.http.put('/v1/event/fire/far-event'));
    await must(near.http.put('/v1/namespace', { Name: 'team' }));
    const ui = await consoleFor(t, browser, near.server.url);
    await ui.open('kv');
    await ui.sees('There are no keys here');
    await ui.choose('Datacenter', 'far');
    await ui.follow('far-away');
    await ui.fill({ Value: '2' });
    await ui.press('Save');
    await waitFor(async () => (await far.http.get('/v1/kv/far-away?raw')).text === '2');
    t.equal((await near.http.get('/v1/kv/far-away')).status, 404);
    await ui.follow('Events');
    await ui.sees('far-event');
    await ui.follow('Namespaces');
    await ui.enter('team');
    await ui.fill({ Description: 'from afar' });
    await ui.press('Save');
    await ui.sees('Saved.');
    t.equal((await near.http.get('/v1/namespace/team')).json.Description, 'from afar');
    await far.server.stop();
    await ui.sees('The datacenter far cannot be reached');
  },
);

t.test('it is served under a strict policy, where it is configured to be', async (t) => {
  const { http } = await serverFor(t);
  t.match((await http.get('/ui/kv')).headers['content-security-policy'], /^default-src 'none'(?!.*unsafe)/);
  t.equal((await http.get('/ui/assets/..%2F..%2Fpackage.json')).status, 404);
  const moved = await serverFor(t, { config: 'ui_config { content_path = "/ops/console" }' });
  const ui = await consoleFor(t, browser, moved.url);
  await ui.page.goto(`${moved.url}/ops/console/nodes`);
  await ui.sees('127.0.0.1');

  const from = (localAddress, isEnabled) =>
    consoleRoute({ isEnabled, path: '/ui/' }).handle({ localAddress }, { page: '' });
  t.match(await from('192.0.2.1', undefined), { status: 404 });
  t.match(await from('192.0.2.1', true), { body: '<!doctype html>' });
});
