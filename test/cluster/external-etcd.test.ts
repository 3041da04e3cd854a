// Servers on an external etcd that has authentication turned on, or a version that is refused.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { Server, ServerCredentials } from '@grpc/grpc-js';
import t from 'tap';
import {
  Auth,
  KV,
  Lease,
  Maintenance,
  RoleGrantPermissionRequest_Permission_Type as Permission,
} from '../../gen/etcdserverpb/etcd_pb.js';
import { pathOf } from '../../internal/lib/grpc/calls.js';
import { encodeMessage } from '../../internal/lib/protobuf/messages.js';
import { put } from '../../internal/storage/etcd/keys.js';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, FREE_PORTS, praetor } from '../support/binary.js';
import { PATIENCE_MS, TestCluster } from '../support/cluster.js';
import { etcdClientFor, etcdFor } from '../support/etcd.js';
import { freePort } from '../support/loopback.js';
import { scratchDirectory } from '../support/server.js';

const PASSWORD = 'correct horse';
const RANGE = { key: Buffer.from('praetor/'), rangeEnd: Buffer.from('praetor0') };

const userOf = (name, password) => ({ name, password: async () => password });
const settings = (address, more = '') => ['-hcl', `storage { etcd { endpoints = ["${address}"] ${more} } }`];
const serverArgs = (...args) => ['-server', '-bind=127.0.0.1', '-data-dir', scratchDirectory(), ...settings(...args)];

/** Its user "app" may use the prefix "praetor/" and nothing else. */
async function guardedEtcd(t, flags = [], beforeEnabling = async () => {}) {
  const etcd = await etcdFor(t, ['--bcrypt-cost=4', ...flags]);
  const anonymous = await etcdClientFor(t, etcd);
  for (const name of ['root', 'app']) {
    await anonymous.call(Auth.method.userAdd, { name, password: PASSWORD });
    await anonymous.call(Auth.method.roleAdd, { name });
    await anonymous.call(Auth.method.userGrantRole, { user: name, role: name });
  }
  const permission = { type: Permission.READWRITE, ...RANGE };
  await anonymous.call(Auth.method.roleGrantPermission, { name: 'app', permission });
  await beforeEnabling(etcd);
  await anonymous.call(Auth.method.authEnable, {});
  return { etcd, root: await etcdClientFor(t, etcd, userOf('root', PASSWORD)) };
}

t.test('servers take the password from a key, a file or the environment, and outlast a restart of etcd', async (t) => {
  const { etcd } = await guardedEtcd(t);
  const file = join(scratchDirectory(), 'password');
  writeFileSync(file, `${PASSWORD}\n`);
  const cluster = new TestCluster(t);
  const start = (more, wrapper?) =>
    cluster.add([...settings(etcd.address, `username = "app" ${more}`), '-log-level=debug'], wrapper).start();
  const servers = await Promise.all([
    start(`password = "${PASSWORD}"`),
    start(`password_file = "${file}"`),
    start('', ['env', `PRAETOR_ETCD_PASSWORD=${PASSWORD}`]),
  ]);
  const replicates = async (value) => {
    await waitFor(async () => (await servers[0].http.put('/v1/kv/k', value)).status === 200, PATIENCE_MS);
    for (const server of servers) await server.until('/v1/kv/k?stale', ([{ Value }]) => atob(Value) === value);
  };
  await replicates('before');
  await etcd.stop('SIGTERM');
  await etcd.start();
  await replicates('after');
  for (const { log, http } of servers) {
    t.notMatch(log, 'loaded from etcd again');
    t.notMatch(log + (await http.get('/v1/agent/self')).text, PASSWORD);
  }
});

t.test('a lost token is renewed by a call, a watch and a lease stream alike', async (t) => {
  const { etcd, root } = await guardedEtcd(t);
  let [password, authentications] = [PASSWORD, 0];
  const user = { name: 'app', password: async () => ++authentications && password };
  const client = await etcdClientFor(t, etcd, user);
  // A change of password revokes the user's tokens, as their expiry would.
  const revoke = (next = PASSWORD) => root.call(Auth.method.userChangePassword, { name: 'app', password: next });
  const write = () => client.call(KV.method.txn, { success: [put(RANGE.key, 'v')] });

  await revoke();
  const [{ header }] = await Promise.all([write(), write(), write()]);
  t.equal(authentications, 2, 'concurrent calls share one authentication');

  await revoke();
  for await (const { canceled, events } of client.watch(RANGE, header.revision, AbortSignal.timeout(PATIENCE_MS))) {
    t.notOk(canceled);
    if (events.length > 0) break;
  }
  t.equal(authentications, 3);

  const { id } = await client.call(Lease.method.leaseGrant, { ttlSeconds: 600n });
  await revoke();
  t.ok(await client.renew(id, PATIENCE_MS));

  await revoke('rotated');
  await t.rejects(write(), /the user "app" or its password was refused/);
  password = 'rotated';
  t.ok(await waitFor(write), 'the password is read again');
});

t.test('a token that has expired is renewed', async (t) => {
  const { etcd } = await guardedEtcd(t, ['--auth-token-ttl=1']);
  let authentications = 0;
  const client = await etcdClientFor(t, etcd, { name: 'app', password: async () => ++authentications && PASSWORD });
  // Each use prolongs a token, so its expiry shows only after a pause.
  const readAfterPause = () => sleep(2100).then(() => client.call(KV.method.range, RANGE));
  const before = authentications;
  for (let tries = 0; tries < 10 && authentications === before; tries++) await readAfterPause();
  t.ok(authentications > before);
});

t.test('authentication can be turned on under a running server', async (t) => {
  let agent;
  await guardedEtcd(t, [], async ({ address }) => {
    agent = await agentFor(t, serverArgs(address, `username = "app" password = "${PASSWORD}"`));
    await waitFor(async () => (await agent.http.put('/v1/kv/k', 'off')).status === 200, PATIENCE_MS);
  });
  t.match(agent.stdout, 'etcd has authentication turned off');
  t.equal((await agent.http.put('/v1/kv/k', 'on')).status, 200);
});

t.test('a mistake in the credentials stops the server with advice', async (t) => {
  const { etcd } = await guardedEtcd(t);
  const mistakes = [
    ['username = "app" password = "battery staple"', 'the user "app" or its password was refused'],
    ['', 'set storage.etcd.username'],
    [`username = "app" password = "${PASSWORD}" prefix = "other"`, 'readwrite on the prefix "other/"'],
    ['username = "app"', 'needs storage.etcd.password_file'],
    ['password = "battery staple"', 'needs storage.etcd.username'],
    ['username = "app" password = "battery staple" password_file = "f"', 'cannot be combined'],
    [`username = "app" password_file = "${scratchDirectory()}/none"`, 'storage.etcd: ENOENT'],
  ];
  for (const [more, advice] of mistakes) {
    const result = await praetor(['agent', ...FREE_PORTS, ...serverArgs(etcd.address, more)]);
    t.match(result, { code: 1, stderr: advice });
    t.notMatch(result.stdout + result.stderr, /battery|horse/);
  }
});

t.test('a member that can corrupt data is refused, also if it first answers after the start', async (t) => {
  const address = `127.0.0.1:${await freePort()}`;
  const early = await agentFor(t, serverArgs(address));

  const member = new Server();
  t.teardown(() => member.forceShutdown());
  const { status } = Maintenance.method;
  const encode = (response) => encodeMessage(status.output, response);
  member.register(
    pathOf(status),
    (_, respond) => respond(null, { version: '3.5.2' }),
    encode,
    () => ({}),
    'unary',
  );
  await promisify(member.bindAsync.bind(member))(address, ServerCredentials.createInsecure());

  const late = praetor(['agent', ...FREE_PORTS, ...serverArgs(address)]);
  for (const { code, stdout, stderr } of [await early.exited, await late]) {
    t.equal(code, 1);
    t.match(stdout + stderr, `the etcd member at ${address} is etcd 3.5.2`);
  }
});
