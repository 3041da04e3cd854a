// TLS on the ports that clients use, and on checks.
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { copyFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { connect as connectPlain } from 'node:net';
import { connect } from 'node:tls';
import { credentials } from '@grpc/grpc-js';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { praetor } from '../support/binary.js';
import { listening, must } from '../support/discovery.js';
import { grpcClient } from '../support/grpc.js';
import { httpClient } from '../support/http.js';
import { serverFor } from '../support/server.js';
import { makePki } from '../support/tls.js';

const SERVER = 'dc1-server-consul-0';
const [pki, other] = await Promise.all([makePki('-server', '-server', '-cli'), makePki('-server', '-cli')]);
const cli = pki.identity('dc1-cli-consul-0');
const wrongCallers = {
  'no certificate': {},
  "another authority's": other.identity('dc1-cli-consul-0'),
  'an expired one': await pki.expired('old', 'cli.dc1.consul'),
};

const overHttps = ({ addresses }, options = {}) =>
  httpClient(`https://${addresses.https[0]}`, { ca: pki.ca, ...options });
const portOf = (address) => Number(address.split(':')[1]);

async function shake(address, options = {}) {
  const socket = connect({ host: '127.0.0.1', port: portOf(address), ca: pki.ca, ...options });
  await once(socket, 'secureConnect');
  const agreed = {
    version: socket.getProtocol(),
    cipher: socket.getCipher().standardName,
    serial: socket.getPeerX509Certificate().serialNumber,
  };
  socket.destroy();
  return agreed;
}

function overGrpc(t, address, identity?) {
  const pem = (text) => text && Buffer.from(text);
  const secured = identity && credentials.createSsl(pem(pki.ca), pem(identity.key), pem(identity.cert));
  return grpcClient(t, address, {}, secured)
    .listTypes()
    .then(
      () => 'served',
      ({ code }) => (code === 14 ? 'refused' : code),
    );
}

t.test('with verify_incoming, HTTPS and gRPC serve only the holder of a good certificate', async (t) => {
  for (const config of [
    `tls { defaults { ${pki.files(SERVER)} verify_incoming = true } } ports { grpc_tls = 0 }`,
    `${pki.files(SERVER)} verify_incoming = true`,
  ]) {
    const isOld = !config.startsWith('tls');
    const server = await serverFor(t, { config: `${config} ports { https = 0 }`, ports: { grpc: isOld ? 0 : -1 } });
    const [grpc] = isOld ? server.addresses.grpc : server.addresses.grpcTls;
    await must(overHttps(server, cli).put('/v1/kv/a', 'b'));
    t.equal(await overGrpc(t, grpc, cli), 'served');
    for (const [what, identity] of Object.entries(wrongCallers)) {
      await t.rejects(overHttps(server, identity).get('/v1/kv/a'), what);
      t.equal(await overGrpc(t, grpc, identity), 'refused', what);
    }
    await t.rejects(httpClient(`http://${server.addresses.https[0]}`).get('/v1/kv/a'), 'plain text');
    t.equal(await overGrpc(t, grpc), 'refused', 'plain text');
  }
});

t.test('a block overrides the defaults for its own port', async (t) => {
  const config = `tls { defaults { ${pki.files(SERVER)} verify_incoming = true } https { verify_incoming = false } grpc { verify_incoming = false } } ports { https = 0 }`;
  const server = await serverFor(t, { config, ports: { grpc: 0 } });
  t.equal((await overHttps(server).get('/v1/kv/a')).status, 404);
  t.strictSame(
    [await overGrpc(t, server.addresses.grpc[0], {}), await overGrpc(t, server.addresses.grpc[0])],
    ['served', 'served'],
  );
});

t.test("the command line takes Consul's flags and variables", async (t) => {
  const server = await serverFor(t, {
    config: `${pki.files(SERVER)} verify_incoming_https = true ports { https = 0 }`,
  });
  const [address, ca, cert, key] = [
    server.addresses.https[0],
    ...['consul-agent-ca', 'dc1-cli-consul-0', 'dc1-cli-consul-0-key'].map(pki.path),
  ];
  const flags = [`-http-addr=https://${address}`, `-ca-file=${ca}`, `-client-cert=${cert}`, `-client-key=${key}`];
  t.match(await praetor(['kv', 'put', ...flags, '-tls-server-name=server.dc1.consul', 'a', 'b']), { code: 0 });
  const env = {
    CONSUL_HTTP_ADDR: address,
    CONSUL_HTTP_SSL: 'true',
    CONSUL_CACERT: ca,
    CONSUL_CLIENT_CERT: cert,
    CONSUL_CLIENT_KEY: key,
  };
  for (const [more, code] of [
    [{}, 0],
    [{ CONSUL_TLS_SERVER_NAME: 'other' }, 1],
    [{ CONSUL_CACERT: other.path('consul-agent-ca') }, 1],
    [{ CONSUL_CACERT: '', CONSUL_CAPATH: pki.directory }, 0],
    [{ CONSUL_CACERT: '', CONSUL_HTTP_SSL_VERIFY: 'false' }, 0],
  ])
    t.equal((await praetor(['kv', 'get', 'a'], { env: { ...env, ...more } })).code, code, JSON.stringify(more));
});

t.test('the least version and the cipher suites hold', async (t) => {
  const serve = async (more) =>
    (await serverFor(t, { config: `${pki.files(SERVER)} ports { https = 0 } ${more}` })).addresses.https[0];
  const old = { minVersion: 'TLSv1', maxVersion: 'TLSv1.1', ciphers: 'DEFAULT:@SECLEVEL=0' };
  await t.rejects(shake(await serve(''), old));
  t.match(await shake(await serve('tls_min_version = "tls10"'), old), { version: 'TLSv1.1' });
  await t.rejects(shake(await serve('tls { https { tls_min_version = "TLSv1_3" } }'), { maxVersion: 'TLSv1.2' }));
  const cipher = 'TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256';
  const narrow = await serve(`tls_cipher_suites = "${cipher}, TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256"`);
  t.match([await shake(narrow, { maxVersion: 'TLSv1.2' }), await shake(narrow)], [{ cipher }, { version: 'TLSv1.3' }]);
  await t.rejects(shake(narrow, { maxVersion: 'TLSv1.2', ciphers: 'ECDHE-ECDSA-AES256-GCM-SHA384' }));
});

t.test('a reload takes up new files on every port, and faulty ones change nothing', async (t) => {
  const install = (stem) => ['', '-key'].map((end) => copyFileSync(pki.path(stem + end), pki.path(`live${end}`)));
  install(SERVER);
  const server = await serverFor(t, { config: `${pki.files('live')} ports { https = 0 grpc_tls = 0 }` });
  const ports = [
    server.addresses.https[0],
    server.addresses.grpcTls[0],
    (await server.http.get('/v1/status/leader')).json,
  ];
  const serials = async () => [
    ...new Set(await Promise.all(ports.map(async (address) => (await shake(address)).serial))),
  ];
  const serialOf = (stem) => [new X509Certificate(pki.identity(stem).cert).serialNumber];
  const parked = overHttps(server).get(`/v1/kv/a?index=${(await server.http.get('/v1/kv/a')).index}`);
  writeFileSync(pki.path('live-key'), cli.key);
  await t.rejects(server.reload(), { message: /is not the key of/ });
  t.strictSame(await serials(), serialOf(SERVER));
  install('dc1-server-consul-1');
  await server.reload();
  t.strictSame(await serials(), serialOf('dc1-server-consul-1'));
  await server.http.put('/v1/kv/a', 'b');
  t.equal((await parked).status, 200, 'an open connection stays');
});

t.test('a reload that asks for certificates closes the gRPC port to plain text', async (t) => {
  const file = `${pki.directory}/later.hcl`;
  writeFileSync(file, '');
  const { addresses, reload } = await serverFor(t, { configPaths: [file], ports: { grpc: 0 } });
  t.equal(await overGrpc(t, addresses.grpc[0]), 'served');
  writeFileSync(file, `${pki.files(SERVER)} verify_incoming = true`);
  await reload();
  t.strictSame(
    [await overGrpc(t, addresses.grpc[0]), await overGrpc(t, addresses.grpc[0], cli)],
    ['refused', 'served'],
  );
});

t.test('a handshake that drags on is cut off, however often a byte comes', async (t) => {
  const limits = 'limits { https_handshake_timeout = "300ms" rpc_handshake_timeout = "300ms" }';
  const { addresses, http } = await serverFor(t, {
    config: `${pki.files(SERVER)} ports { https = 0 grpc_tls = 0 rpc = 0 } ${limits}`,
  });
  for (const address of [
    addresses.https[0],
    addresses.grpcTls[0],
    addresses.rpc[0],
    (await http.get('/v1/status/leader')).json,
  ]) {
    const start = performance.now();
    const socket = connectPlain(portOf(address), '127.0.0.1')
      .on('error', () => {})
      .resume();
    socket.write(address === addresses.rpc[0] ? Buffer.of(0xda, 16, 0) : Buffer.of(0x16, 3, 1, 16, 0));
    const drip = setInterval(() => socket.write('a'), 50);
    await new Promise((done) => socket.once('close', done));
    clearInterval(drip);
    const ms = performance.now() - start;
    t.ok(ms > 250 && ms < 4900, `${ms} ms`);
  }
});

t.test(
  "with enable_agent_tls_for_checks, a check shows the agent's certificate and trusts its authority",
  async (t) => {
    const target = createServer({ ...pki.identity(SERVER), ca: pki.ca, requestCert: true }, (_, response) =>
      response.end(),
    );
    const port = await listening(t, target);
    for (const isOn of [true, false]) {
      const check = (id, more) =>
        `check { id = "${id}" name = "c" http = "https://127.0.0.1:${port}/" interval = "1s" ${more} }`;
      const checks =
        check('plain', '') +
        check('trusting', 'tls_skip_verify = true') +
        check('misnamed', 'tls_server_name = "other"');
      const { http } = await serverFor(t, {
        config: `${pki.files(SERVER)} enable_agent_tls_for_checks = ${isOn} ${checks}`,
      });
      const results = await waitFor(async () => {
        const all = Object.values((await http.get('/v1/agent/checks')).json);
        return (
          all.every(({ Output }) => Output) &&
          Object.fromEntries(all.map(({ CheckID, Status }) => [CheckID, Status === 'passing']))
        );
      });
      t.strictSame(results, { plain: isOn, trusting: isOn, misnamed: false });
    }
  },
);

t.test('a configuration that could not do what it says is refused', async (t) => {
  for (const [config, message] of [
    ['verify_incoming = true', /needs a certificate/],
    ['verify_server_hostname = true', /need a ca_file/],
    ['key_file = "k"', /go together/],
    ['auto_encrypt { tls = true }', /is for client agents/],
    [`${pki.files(SERVER)} ca_file = "" verify_incoming = true`, /needs a ca_file/],
    [`${pki.files(SERVER)} ca_file = "${pki.path('old-key')}"`, /holds no certificate/],
    [pki.files('absent'), /does not exist/],
    ['tls_min_version = "1.2"', /must be TLSv1_0/],
    ['tls_cipher_suites = "TLS_RSA_WITH_RC4_128_SHA"', /is not TLS_ECDHE/],
    [
      'tls_min_version = "TLSv1_3" tls_cipher_suites = "TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256"',
      /for TLS 1.2 and below/,
    ],
    ['disable_remote_exec = false', /no remote execution/],
  ])
    await t.rejects(serverFor(t, { config }), { message }, config);
});
