import '../support/isolated.js';
import t from 'tap';
import { as, rule } from '../support/acl.js';
import { must } from '../support/discovery.js';
import { eventually, fleetFor } from '../support/fleet.js';
import { startVault } from '../support/vault.js';

const { root, make, grant, address, client, rootToken } = await fleetFor(t);
const { token } = await grant(
  rule('key_prefix', 'vault/', 'write') +
    rule('service', 'vault', 'write') +
    rule('agent_prefix', '', 'read') +
    rule('session_prefix', '', 'write'),
);
const storage = { consul: { address, token, path: 'vault/', session_ttl: '10s', check_timeout: '1s' } };
const [first, second] = [await startVault(t, storage), await startVault(t, storage)];
const urlsTagged = async (tag) =>
  (await root.get(`/v1/health/service/vault?passing&tag=${tag}`)).json
    .map(({ Service }) => `http://127.0.0.1:${Service.Port}`)
    .join();

t.test('it stores its data, and registers an active server and a standby', async (t) => {
  const keys = await first.initialize();
  await first.unseal(keys);
  await eventually(async () => (await urlsTagged('active')) === first.url);
  await second.unseal(keys);
  await eventually(async () => (await urlsTagged('standby')) === second.url);
  await first.call('sys/mounts/secret', { type: 'kv' });
  await first.call('secret/db', { password: 'correct horse' });
  t.match((await root.get('/v1/kv/vault/logical/?keys')).json.join(), /\/db(,|$)/);
});

t.test('it issues and revokes tokens', async (t) => {
  await make('acl/policy', { Name: 'reader', Rules: rule('key', 'motd', 'read') });
  await must(root.put('/v1/kv/motd', 'hello'));
  await first.call('sys/mounts/consul', { type: 'consul' });
  await first.call('consul/config/access', { address, token: rootToken });
  await first.call('consul/roles/app', { consul_policies: ['reader'], service_identities: ['web'] });
  const { data, lease_id } = await first.call('consul/creds/app');
  const app = as(client.http, data.token);
  t.equal((await app.get('/v1/kv/motd?raw')).text, 'hello');
  t.equal((await app.put('/v1/kv/motd', 'x')).status, 403);
  await first.call('sys/leases/revoke', { lease_id, sync: true }, 'PUT');
  t.match(await app.get('/v1/kv/motd?raw'), { status: 403, text: 'ACL not found' });
});

t.test('the standby takes over when the active server is killed', async (t) => {
  await first.run.stop('SIGKILL');
  await eventually(async () => (await urlsTagged('active')) === second.url);
  t.equal((await eventually(() => second.call('secret/db'))).data.password, 'correct horse');
});
