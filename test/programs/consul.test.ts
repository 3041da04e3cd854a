import { randomBytes, X509Certificate } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { as, guardedServer, ROOT } from '../support/acl.js';
import { praetor } from '../support/binary.js';
import { consulCli, consulFor } from '../support/consul.js';
import { BYTES, fillConsul, READER } from '../support/consul-contents.js';
import { must } from '../support/discovery.js';
import { scratchDirectory, serverFor } from '../support/server.js';

t.test("an agent adopts Consul's directory, changes none of it, and follows it there and back", async (t) => {
  const dataDir = scratchDirectory();
  const [key, configured] = [randomBytes(32).toString('base64'), 'check { id = "file", name = "file", ttl = "1h" }'];
  const consul = await consulFor(t, dataDir, `encrypt = "${key}"\n${configured}`);
  const Checks = [
    { TTL: '1h', Notes: 'beats' },
    { TCP: '127.0.0.1:1', Interval: '1h', Timeout: '2s' },
  ];
  const SidecarService = { Proxy: { Upstreams: [{ DestinationName: 'db', LocalBindPort: 9191 }] } };
  for (const [path, body] of Object.entries({
    'token/agent': { Token: ROOT },
    'token/agent_master': { Token: 'recovery' },
    'service/register': {
      ID: 'web1',
      Name: 'web',
      Port: 1,
      Tags: ['a'],
      Meta: { empty: '' },
      Checks,
      Connect: { SidecarService },
    },
    'check/pass/service:web1:1?note=fine': '',
    'check/pass/file': '',
    'maintenance?enable=true&reason=moving': '',
  }))
    await must(consul.root.put(`/v1/agent/${path}`, body));
  const { NodeID } = (await consul.root.get('/v1/agent/self')).json.Config;

  const target = await guardedServer(t);
  await waitFor(async () => (await consul.root.get('/v1/catalog/service/web')).json.length);
  const migrated = await praetor([
    'migrate',
    '-dry-run',
    '-from',
    consul.address,
    '-from-token',
    ROOT,
    '-http-addr',
    target.url,
    '-token',
    ROOT,
  ]);
  t.match(migrated.stderr, 'Left out: the service "web", on "host"');
  await consul.stop();

  const filesOfConsul = () =>
    readdirSync(dataDir, { recursive: true })
      .filter((name) => !name.startsWith('praetor') && statSync(join(dataDir, name)).isFile())
      .map((name) => [name, readFileSync(join(dataDir, name), 'base64')]);
  const before = filesOfConsul();
  const start = () => guardedServer(t, { dataDir, config: `acl { enable_token_persistence = true }\n${configured}` });
  await t.rejects(start(), { message: /Consul's data, of a server.*make the folder/ });
  mkdirSync(join(dataDir, 'praetor'));
  const first = await start();
  const servicesOf = async ({ root }) => Object.keys((await root.get('/v1/agent/services')).json).sort();
  t.equal((await first.http.get('/v1/agent/self?token=recovery')).json.Config.NodeID, NodeID);
  t.match((await first.root.get('/v1/agent/services')).json, {
    web1: { Tags: ['a'], Meta: { empty: '' } },
    'web1-sidecar-proxy': { Port: 21000, Proxy: { Upstreams: [{ DestinationName: 'db' }] } },
  });
  t.match((await first.root.get('/v1/agent/checks')).json, {
    'service:web1:1': { Status: 'passing', Output: 'fine', Notes: 'beats' },
    'service:web1:2': { Type: 'tcp', Status: 'critical' },
    'service:web1-sidecar-proxy:2': { Type: 'alias' },
    file: { Status: 'passing' },
    _node_maintenance: { Notes: 'moving' },
  });
  await waitFor(async () => (await first.root.get('/v1/catalog/service/web')).json.length);
  t.match((await first.root.get('/v1/operator/keyring')).json, [{ Keys: { [key]: 1 } }]);
  await must(first.root.put('/v1/agent/service/deregister/web1'));
  await first.stop();
  const second = await start();
  t.same(await servicesOf(second), [], 'what was deregistered is not adopted again');
  await second.stop();
  t.strictSame(filesOfConsul(), before);

  const back = await consulFor(t, dataDir);
  await must(back.root.put('/v1/agent/service/register', { Name: 'later' }));
  t.same(await servicesOf(back), ['later', 'web1', 'web1-sidecar-proxy']);
  await back.stop();
  const third = await start();
  t.same(await servicesOf(third), ['later', 'web1', 'web1-sidecar-proxy']);
  await third.stop();
  for (const name of ['raft', 'serf', 'services', 'checks']) rmSync(join(dataDir, name), { recursive: true });
  t.same(await servicesOf(await start()), ['later', 'web1', 'web1-sidecar-proxy'], "Consul's files may be deleted");
});

t.test("Consul's CLI saves, inspects and restores a snapshot, which a Consul server refuses unharmed", async (t) => {
  const { url, root } = await guardedServer(t);
  const file = join(scratchDirectory(), 'ours.snap');
  const value = Buffer.from(crypto.getRandomValues(new Uint8Array(60_000)));
  await must(root.put('/v1/kv/kept', value));
  t.match(await consulCli(url, 'snapshot', 'save', file), { code: 0, stdout: 'Saved and verified' });
  t.match(await consulCli(url, 'snapshot', 'inspect', file), { code: 0, stdout: /praetor-\d+/ });
  t.match(await praetor(['snapshot', 'inspect', file]), { code: 0, stdout: 'kv.v1.Entry' });
  await must(root.del('/v1/kv/kept'));
  t.match(await consulCli(url, 'snapshot', 'restore', file), { code: 0 });
  t.same((await root.get('/v1/kv/kept?raw')).bytes, value);

  const consul = await consulFor(t, scratchDirectory());
  t.match(await consulCli(consul.address, 'snapshot', 'restore', file), {
    code: 1,
    stderr: 'unsupported snapshot version',
  });
  t.equal((await consul.root.get('/v1/kv/ready?raw')).text, 'yes');
});

t.test('a snapshot of Consul restores, and a migration then finds no difference', async (t) => {
  const consul = await consulFor(t, scratchDirectory());
  const session = await fillConsul(consul.root);
  const file = join(scratchDirectory(), 'consul.snap');
  t.match(await consulCli(consul.address, 'snapshot', 'save', file), { code: 0 });
  t.match(await praetor(['snapshot', 'inspect', file]), { code: 0, stdout: /Format +Consul.*\nkey +4\n/s });
  const { url, root, http } = await guardedServer(t);
  const target = ['-http-addr', url, '-token', ROOT];
  t.match(await praetor(['snapshot', 'restore', ...target, file]), { code: 0, stdout: 'Restored' });

  // Consul gives a legacy token its accessor later, and a migration cannot compare the token before that.
  await waitFor(
    async () => (await consul.root.get('/v1/acl/tokens')).json.every(({ AccessorID }) => AccessorID),
    90_000,
  );
  const compared = await praetor(['migrate', '-dry-run', '-from', consul.address, '-from-token', ROOT, ...target]);
  t.same([compared.code, compared.stderr.match(/^Would .*/gm)], [0, null]);
  const reader = as(http, READER);
  t.same((await reader.get('/v1/kv/bytes?raw')).bytes, BYTES);
  t.equal((await reader.put('/v1/kv/bytes', '')).status, 403);
  const [[theirs], [ours]] = [(await consul.root.get('/v1/kv/lock')).json, (await root.get('/v1/kv/lock')).json];
  t.match(ours, { Session: session, LockIndex: 1 });
  t.ok(ours.ModifyIndex > theirs.ModifyIndex, 'no index falls');
  t.match((await root.put(`/v1/session/renew/${session}`)).json, [{ TTL: '1h', LockDelay: 3e9, Behavior: 'delete' }]);
  t.match((await root.get('/v1/connect/intentions/match?by=destination&name=db')).json.db, [
    { SourceName: 'web', Meta: { by: 'ops' } },
  ]);
  t.match((await root.get('/v1/operator/autopilot/configuration')).json, {
    MaxTrailingLogs: 500,
    LastContactThreshold: '300ms',
  });
  t.equal((await http.put('/v1/acl/bootstrap')).status, 403);
  const { Roots, TrustDomain } = (await consul.root.get('/v1/connect/ca/roots')).json;
  await waitFor(async () => (await root.get('/v1/agent/connect/ca/roots')).json.TrustDomain === TrustDomain);
  const leaf = new X509Certificate((await root.get('/v1/agent/connect/ca/leaf/web')).json.CertPEM);
  const anchor = new X509Certificate(Roots[0].RootCert);
  t.ok(leaf.checkIssued(anchor) && leaf.verify(anchor.publicKey), "Consul's root vouches for a new leaf");

  const open = await serverFor(t);
  t.match(await consulCli(open.url, 'snapshot', 'restore', file), { code: 0 }, 'also by its own CLI, and without ACLs');
  t.equal((await open.http.get('/v1/kv/lock?raw')).text, 'mine');
});
