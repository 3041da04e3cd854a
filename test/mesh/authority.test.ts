import { generateKeyPairSync, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:tls';
import t from 'tap';
import { FakeClock, waitFor } from '../../sdk/testing.js';
import { guardedServer, rule } from '../support/acl.js';
import { praetor } from '../support/binary.js';
import { eventually, startDatacenter } from '../support/datacenters.js';
import { listening, must } from '../support/discovery.js';
import { rotateRoot } from '../support/mesh.js';
import { serverFor } from '../support/server.js';

const HOUR = 3_600_000;
const LEAF = '/v1/agent/connect/ca/leaf/web';
const leafOf = async (http, search = '') => (await must(http.get(LEAF + search))).json;
const rootsOf = async (http) => (await must(http.get('/v1/agent/connect/ca/roots'))).json.Roots;

/** Whether a peer with these roots takes this certificate, in a real handshake. */
async function isTrusted(t, { CertPEM: cert, PrivateKeyPEM: key }, roots) {
  const port = await listening(t, createServer({ cert, key }));
  const socket = connect({
    host: '127.0.0.1',
    port,
    ca: roots.map(({ RootCert }) => RootCert),
    checkServerIdentity() {},
    rejectUnauthorized: false,
  });
  await once(socket, 'secureConnect');
  return socket.destroy().authorized;
}

t.test('through two rotations, every leaf is trusted by every set of roots', async (t) => {
  const { http } = await serverFor(t);
  const [leaves, sets] = [[await leafOf(http)], [await rootsOf(http)]];
  const toRsa = () =>
    must(http.put('/v1/connect/ca/configuration', { Provider: 'consul', Config: { PrivateKeyType: 'rsa' } }));
  for (const rotate of [() => rotateRoot(http), toRsa]) {
    const next = leafOf(http, `?index=${leaves.at(-1).ModifyIndex}`);
    await rotate();
    leaves.push(await next);
    sets.push(await rootsOf(http));
  }
  t.strictSame(
    sets[2].filter(({ Active }) => Active).map(({ PrivateKeyType }) => PrivateKeyType),
    ['rsa'],
  );
  t.equal(new Set(leaves.map(({ SerialNumber }) => SerialNumber)).size, 3);
  for (const leaf of leaves) for (const roots of sets) t.ok(await isTrusted(t, leaf, roots));
  await rotateRoot(http, { ForceWithoutCrossSigning: true });
  t.notOk(await isTrusted(t, await leafOf(http), sets[2]), 'unless cross-signing is declined');
});

t.test('a leaf is renewed before it expires, and an old root is forgotten after its last leaf', async (t) => {
  const clock = new FakeClock();
  const { http } = await serverFor(t, { clock });
  const first = await leafOf(http);
  await clock.advance(40 * HOUR);
  t.equal((await leafOf(http)).SerialNumber, first.SerialNumber);
  const waiting = leafOf(http, `?index=${first.ModifyIndex}`);
  await clock.advance(19 * HOUR);
  t.ok((await waiting).ValidBefore > first.ValidBefore);
  await rotateRoot(http);
  await clock.advance(73 * HOUR);
  t.equal((await rootsOf(http)).length, 2);
  await clock.advance(72 * HOUR);
  await waitFor(async () => (await rootsOf(http)).length === 1);
});

t.test('no endpoint shows the private key, or lets a root be planted', async (t) => {
  for (const http of [(await serverFor(t)).http, (await guardedServer(t)).root]) {
    await rotateRoot(http);
    const type = { group: 'ca', groupVersion: 'v1', kind: 'Root' };
    const answers = await Promise.all([
      ...['/api/ca/v1/root', '/api/ca/v1/config', '/v1/connect/ca/configuration', '/v1/connect/ca/roots?pem'].map(
        (path) => must(http.get(path)),
      ),
      must(
        http.send(
          'POST',
          '/hashicorp.consul.resource.ResourceService/List',
          { type },
          { 'Content-Type': 'application/json' },
        ),
      ),
    ]);
    t.match([answers[0].text, answers[4].text], [/BEGIN CERTIFICATE/, /BEGIN CERTIFICATE/]);
    t.notMatch(answers.map(({ text }) => text).join(), /PRIVATE KEY/);
    t.notMatch(
      (await must(http.get(`/api/ca/v1/root?filter=${encodeURIComponent('data.key != ""')}`))).text,
      /CERTIFICATE/,
      'nor can a filter guess at it',
    );
    t.match(await http.put('/api/ca/v1/root/mine', { data: { active: true } }), {
      status: 400,
      text: /only the servers/,
    });
  }
});

t.test("a leaf needs write on its service, also when another's request has made it", async (t) => {
  const { grant } = await guardedServer(t);
  const [owner, reader] = [await grant(rule('service', 'web', 'write')), await grant(rule('service', 'web', 'read'))];
  const { ModifyIndex } = await leafOf(owner);
  t.equal((await reader.get(LEAF)).status, 403);
  const waiting = owner.get(`${LEAF}?index=${ModifyIndex}&wait=300ms`);
  await owner.revoke();
  t.equal((await waiting).status, 403);
});

t.test('settings come from the configuration and the command, and faulty ones are refused', async (t) => {
  const { http, url } = await serverFor(t, { config: 'connect { ca_config { leaf_cert_ttl = "2h" } }' });
  const { validFrom, validTo } = new X509Certificate((await leafOf(http)).CertPEM);
  t.equal(Math.round((Date.parse(validTo) - Date.parse(validFrom)) / HOUR), 2);
  const run = (verb, args = [], stdin = '') => praetor(['connect', 'ca', verb, '-http-addr', url, ...args], { stdin });
  const { stdout } = await run('get-config');
  t.match(await run('set-config', ['-config-file', '-'], stdout), { code: 0 });
  t.equal((await rootsOf(http)).length, 1, 'the same settings rotate nothing');
  const Config = { CSRMaxPerSecond: '2.5', CSRMaxConcurrent: '3', PrivateKeyBits: '256', DisableCrossSigning: false };
  await must(http.put('/v1/connect/ca/configuration', { Provider: 'consul', Config }));
  t.has((await http.get('/v1/connect/ca/configuration')).json.Config, { CSRMaxPerSecond: 2.5, CSRMaxConcurrent: 3 });
  for (const body of [
    { Provider: 'consul', Config: { CSRMaxPerSecond: 'many' } },
    { Provider: 'consul', Config: { DisableCrossSigning: true } },
    { Provider: 'vault' },
    { Provider: 'consul', Config: { PrivateKey: 'x' } },
    { Provider: 'consul', Config: { LeafCertTTL: '1s' } },
  ])
    t.equal((await http.put('/v1/connect/ca/configuration', body)).status, 400);
  t.match(
    (await (await serverFor(t, { config: 'connect { enabled = false }' })).http.get(LEAF)).text,
    /Connect must be enabled/,
  );
});

t.test("a secondary datacenter's leaves lead to the primary's roots, also after a rotation", async (t) => {
  const config = 'primary_datacenter = "dc1"';
  const one = await startDatacenter(t, 'dc1', { config });
  const two = await startDatacenter(t, 'dc2', { config, peer: one });
  const [first, roots] = [await eventually(() => leafOf(two.http)), await rootsOf(one.http)];
  t.match(first.ServiceURI, /\/dc\/dc2\/svc\/web$/);
  t.ok(await isTrusted(t, first, roots));
  t.same(
    (await rootsOf(two.http)).map(({ ID }) => ID),
    roots.map(({ ID }) => ID),
  );
  await rotateRoot(two.http);
  const second = await leafOf(two.http, `?index=${first.ModifyIndex}&wait=20s`);
  t.ok(
    await isTrusted(
      t,
      second,
      (await rootsOf(one.http)).filter(({ Active }) => Active),
    ),
  );
  t.ok(await isTrusted(t, second, roots));
});

t.test('a weak key is refused, and signing keeps to its rate', async (t) => {
  const { http } = await serverFor(t, { config: 'connect { ca_config { csr_max_per_second = 0.001 } }' });
  await leafOf(http);
  t.equal((await http.get(`${LEAF}2`)).status, 429);
  const PrivateKey = generateKeyPairSync('rsa', { modulusLength: 1024 }).privateKey.export({
    type: 'pkcs8',
    format: 'pem',
  });
  t.match(await http.put('/v1/connect/ca/configuration', { Provider: 'consul', Config: { PrivateKey } }), {
    status: 400,
    text: /2048/,
  });
});
