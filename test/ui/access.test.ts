import { generateKeyPairSync } from 'node:crypto';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { guardedServer, ROOT, rule } from '../support/acl.js';
import { browserFor, consoleFor } from '../support/browser.js';
import { must } from '../support/discovery.js';

const browser = await browserFor(t);
const { url, root, grant, make } = await guardedServer(t);

async function consoleAs(t, secret, path) {
  const ui = await consoleFor(t, browser, url);
  await ui.open(path);
  await ui.logIn(secret);
  await ui.page.waitForURL(`${url}/ui/${path}`);
  return ui;
}

t.test('a token is asked for and refused, and one with few rights is told what it lacks', async (t) => {
  const ui = await consoleFor(t, browser, url);
  await ui.open('policies');
  await ui.sees('This needs a token');
  await ui.logIn('not-a-token');
  await ui.sees('No token has that secret');
  await ui.inspect('login');
  await ui.logIn((await grant(rule('node_prefix', '', 'read'), '', { Description: 'on call' })).token);
  await ui.page.getByRole('link', { name: 'Token: on call' }).waitFor();
  await ui.sees('Permission denied');
  await ui.follow('Overview');
  await ui.sees('operator = "read"');
  await ui.inspect('refused');
});

t.test("a policy's save cannot erase another operator's rule", async (t) => {
  const ui = await consoleAs(t, ROOT, 'policies');
  await ui.sees('global-management');
  await ui.inspect('policies');
  await ui.follow('New policy');
  await ui.fill({ Name: 'readers', Rules: 'key_prefix "" { policy = "reed" }' });
  await ui.press('Create');
  await ui.page.getByRole('alert').getByText(/rules/i).waitFor();
  await ui.fill({ Rules: rule('key_prefix', '', 'read') });
  await ui.press('Create');
  await ui.page.getByRole('heading', { name: 'readers' }).waitFor();

  const policy = (await root.get('/v1/acl/policy/name/readers')).json;
  const Rules = policy.Rules + rule('key_prefix', 'secret/', 'deny');
  await ui.fill({ Description: 'mine' });
  // A field that was changed and changed back is not the user's to overwrite.
  for (const text of [`${policy.Rules} `, policy.Rules]) await ui.fill({ Rules: text });
  // The other save gets in after the click, so only the server can notice it.
  await ui.page.route(
    '**/v1/acl/policy/*',
    async (route) => {
      await must(root.put(`/v1/acl/policy/${policy.ID}`, { ...policy, Rules }));
      await route.continue();
    },
    { times: 1 },
  );
  await ui.press('Save');
  await ui.sees('Not saved: someone else has changed this policy');
  await ui.sees('+ key_prefix "secret/"');
  await ui.inspect('policy');
  await ui.press('Overwrite with mine');
  await ui.sees('Saved.');
  t.match((await root.get('/v1/acl/policy/name/readers')).json, { Description: 'mine', Rules });
});

t.test('roles and tokens, with links that come and go', async (t) => {
  const doomed = await make('acl/policy', { Name: 'doomed' });
  const ui = await consoleAs(t, ROOT, 'roles?new');
  await ui.fill({ Name: 'auditors' });
  for (const name of ['readers', 'doomed']) await ui.input(name).check();
  await must(root.del(`/v1/acl/policy/${doomed.ID}`));
  await ui.press('Create');
  await ui.page.getByRole('heading', { name: 'auditors' }).waitFor();
  await ui.inspect('role');
  t.same(
    (await root.get('/v1/acl/role/name/auditors')).json.Policies.map(({ Name }) => Name),
    ['readers'],
  );

  const holder = await grant('acl = "read"', '', {
    Description: 'audit job',
    ServiceIdentities: [{ ServiceName: 'web' }],
    ExpirationTTL: '1h',
  });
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
  for (const more of ['', '&edit']) {
    await ui.open(`resources?type=acl.v1.token&name=${AccessorID}${more}`);
    await ui.button('Reveal').waitFor();
    const typed = await ui.page.locator('input, textarea').evaluateAll((all) => all.map(({ value }) => value));
    t.notMatch(`${await ui.page.content()} ${typed}`, holder.token);
  }
  await ui.follow('Roles');
  await ui.follow('auditors');
  await ui.press('Delete');
  t.match(await ui.confirm('Delete'), /the role "auditors"[\s\S]*1 token: audit job/);
  await ui.sees('There are no roles');
  await ui.open(`tokens?id=${AccessorID}`);
  await ui.sees('Expires');
  await holder.revoke();
  await ui.sees('There is no such token');
});

t.test('namespaces, auth methods and binding rules', async (t) => {
  const ui = await consoleAs(t, ROOT, 'namespaces?new');
  await ui.fill({ Name: 'team', Meta: '{ "owner": "shop" }' });
  await ui.input('readers').check();
  await ui.press('Create');
  await ui.button('Delete').waitFor();
  await ui.inspect('namespace');
  t.match((await root.get('/v1/namespace/team')).json, {
    Meta: { owner: 'shop' },
    ACLs: { PolicyDefaults: [{ Name: 'readers' }] },
  });
  await must(root.put('/v1/kv/plans?ns=team', ''));
  await ui.press('Delete');
  t.match(await ui.confirm('Cancel'), '1 key: plans');
  await ui.follow('Policies');
  await ui.follow('readers');
  await ui.press('Delete');
  t.match(await ui.confirm('Cancel'), 'all tokens of 1 namespace: team');

  const key = generateKeyPairSync('ec', { namedCurve: 'P-256' }).publicKey.export({ type: 'spki', format: 'pem' });
  for (const outcome of ['Reveal', 'exists already']) {
    await ui.open('auth-methods?new');
    await ui.fill({
      Name: 'ci',
      Configuration: JSON.stringify({ JWTValidationPubKeys: [key], JWTSupportedAlgs: ['ES256'] }),
    });
    await ui.press('Create');
    await ui.sees(outcome);
  }
  await ui.follow('Binding rules');
  await ui.follow('New binding rule');
  await ui.fill({ 'Auth method': 'ci', 'Of the name': 'builder' });
  await ui.press('Create');
  await ui.page.getByRole('heading', { name: 'ci: service builder' }).waitFor();
  await ui.inspect('binding-rule');
  await ui.follow('Auth methods');
  await ui.follow('ci');
  await ui.fill({ Description: 'for builds' });
  await ui.press('Save');
  await ui.sees('Saved.');
  await ui.inspect('auth-method');
  await ui.press('Delete');
  t.match(await ui.confirm('Delete'), '1 binding rule: ci: service builder');
  await ui.sees('There are no auth methods');
});

t.test('a draft belongs to one token and namespace, and passes to the next login only on request', async (t) => {
  const [first, second] = [await grant(rule('key_prefix', '', 'write')), await grant(rule('key_prefix', '', 'write'))];
  const ui = await consoleAs(t, first.token, 'kv?key=draft');
  const holds = (text) => waitFor(async () => (await ui.input('Value').inputValue()) === text);
  await ui.fill({ Value: 'unsaved secret' });
  await first.revoke();
  await ui.sees('Your token has expired, or was deleted. Your unsaved changes are kept');
  await ui.logIn(second.token);
  await ui.page.getByRole('dialog').press('Escape');
  await ui.press('Log in');
  await ui.confirm('Keep them');
  await holds('unsaved secret');

  await ui.page.getByRole('link', { name: /^Token:/ }).click();
  await ui.press('Log out');
  t.match(await ui.confirm('Discard them'), 'unsaved changes in 1 form');
  await ui.sees('This needs a token');
  await ui.logIn(ROOT);
  await holds('');
  await ui.follow('Key/value');
  await ui.follow('New key');
  await ui.fill({ Value: 'for default' });
  await ui.page.locator('summary', { hasText: 'Namespace' }).press('ArrowDown');
  await holds('for default');
  await ui.choose('Namespace', 'team');
  await ui.follow('New key');
  await holds('');
  await ui.choose('Namespace', 'default');
  await ui.follow('New key');
  await holds('for default');
});

t.test('a token that is created again is as limited as it was', async (t) => {
  const { created, revoke } = await grant('', '', { Local: true, ExpirationTTL: '1h' });
  const ui = await consoleAs(t, ROOT, `tokens?id=${created.AccessorID}`);
  await ui.fill({ Description: 'second' });
  await revoke();
  await ui.press('Create it again');
  await ui.button('Delete').waitFor();
  const again = (await root.get('/v1/acl/tokens')).json.find(({ Description }) => Description === 'second');
  t.match(again, { Local: true, ExpirationTime: created.ExpirationTime });
});

t.test('a key that has expired is not made permanent, and a delete does not follow the user elsewhere', async (t) => {
  await must(root.put('/v1/kv/app/brief?ttl=1h', 'old'));
  const ui = await consoleAs(t, ROOT, 'kv?key=app%2Fbrief');
  await ui.fill({ Value: 'new' });
  await must(root.del('/v1/kv/app/brief'));
  await ui.press('Create it again');
  await ui.sees('the key had a time to live');
  await ui.press('Discard my changes');

  for (const ns of ['default', 'team']) await must(root.put(`/v1/kv/app/${ns}-key?ns=${ns}`, ''));
  await ui.open('kv?prefix=app%2F');
  const held = new Promise((resolve) => void ui.page.route(/\/v1\/kv\/app.*keys/, resolve, { times: 1 }));
  await ui.press('Delete folder');
  const route = await held;
  await ui.choose('Namespace', 'team');
  await Promise.all([ui.page.waitForEvent('requestfinished'), route.continue()]);
  await ui.enter('app/');
  await ui.sees('team-key');
  t.equal(await ui.page.getByRole('dialog').count(), 0);
});
