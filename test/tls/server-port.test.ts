// TLS between agents.

import { randomUUID, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect as connectHttp2 } from 'node:http2';
import { connect } from 'node:tls';
import t from 'tap';
import { exposuresOf } from '../../internal/agent/exposure.js';
import { loadConfig } from '../../internal/config/config.js';
import { readLayers } from '../../internal/lib/config/layers.js';
import { newKeyPair } from '../../internal/lib/tls/key-pair.js';
import { issue } from '../../internal/lib/tls/x509.js';
import { dial } from '../../internal/rpc/port/dial.js';
import { FakeClock, waitFor } from '../../sdk/testing.js';
import { as, DENY, managing, ROOT } from '../support/acl.js';
import { PATIENCE_MS, PORTS, TestCluster } from '../support/cluster.js';
import { must } from '../support/discovery.js';
import { rotateRoot } from '../support/mesh.js';
import { modules } from '../support/routes.js';
import { serverFor } from '../support/server.js';
import { makePki } from '../support/tls.js';

// Those of Consul's security model, to the letter.
const SERVER_EXAMPLE = `
tls {
  defaults {
    verify_incoming        = true
    verify_outgoing        = true
    ca_file                = "consul-agent-ca.pem"
    cert_file              = "dc1-server-consul-0.pem"
    key_file               = "dc1-server-consul-0-key.pem"
    verify_server_hostname = true
  }
}
auto_encrypt {
  allow_tls = true
}`;
const CLIENT_EXAMPLE = `
tls {
  defaults {
    verify_incoming        = false
    verify_outgoing        = true
    ca_file                = "consul-agent-ca.pem"
    verify_server_hostname = true
  }
}
auto_encrypt {
  tls = true
}`;

const [pki, other] = await Promise.all([
  makePki('-server', '-client', '-client -additional-dnsname *.dc1.consul', '-server -dc dc2'),
  makePki('-server'),
]);
process.chdir(pki.directory);
const eventually = (probe) => waitFor(probe, PATIENCE_MS);

/** Resolves to the connection, or to why the port would not have it. With no identity it speaks plain text. */
function knock({ host, port = PORTS.server, id }, channel, identity, from = randomUUID()) {
  const tls = {
    authorities: identity ? [pki.ca] : [],
    cert: '',
    key: '',
    ...identity,
    minVersion: 'TLSv1.2',
    ciphers: [],
    domain: 'consul',
  };
  const credentials = { id: from, channelKeys: {}, rules: { tls, handshakeMs: 5000 } };
  return dial({ id, host, port, datacenter: 'dc1', offersTls: true }, channel, '0.0.0.0', credentials).catch(
    ({ message }) => message,
  );
}

async function verdict(...args) {
  const outcome = await knock(...args);
  return typeof outcome === 'string' ? outcome : outcome.destroy() && 'ok';
}

async function statusOver(socket, method, path, headers = {}) {
  const session = connectHttp2('http://server', { createConnection: () => socket });
  const [answer] = await once(session.request({ ':method': method, ':path': path, ...headers }).end(), 'response');
  session.destroy();
  return answer[':status'];
}

t.test("a cluster and a client agent with the security model's examples", async (t) => {
  const cluster = await new TestCluster(t, ['-bootstrap-expect=3', '-hcl', SERVER_EXAMPLE, '-hcl', DENY]).start();
  const { leader, followers } = await cluster.settled();
  const { root, make } = managing(followers[0].http);
  await eventually(() => must(root.get('/v1/acl/token/self')));
  const client = await cluster
    .addClient(
      '-hcl',
      CLIENT_EXAMPLE,
      '-https-port=18501',
      '-hcl',
      'acl { enabled = true tokens { agent_recovery = "rescue" } }',
    )
    .start();

  await t.test('the client gets a certificate once its token may write its node, and then serves', async (t) => {
    await eventually(() => /no certificate.*Permission denied|Permission denied.*no certificate/.test(client.log));
    const { SecretID: Token } = await make('acl/token', { NodeIdentities: [{ NodeName: 'c1', Datacenter: 'dc1' }] });
    await must(as(client.http, 'rescue').put('/v1/agent/token/agent', { Token }));
    await eventually(() => must(as(client.http, ROOT).put('/v1/kv/a', 'b')));
    t.equal((await as(leader.http, ROOT).get('/v1/kv/a?raw')).text, 'b');
    const [{ data }] = (await root.get('/api/ca/v1/root')).json.resources;
    t.notOk(data.key, "the authority's key is never shown");
    const socket = connect({ host: client.host, port: 18_501, servername: 'localhost', ca: data.cert });
    await once(socket, 'secureConnect');
    t.match(
      socket.getPeerX509Certificate().subjectAltName,
      `URI:spiffe://${data.trustDomain}/agent/client/dc/dc1/id/c1`,
    );
    socket.destroy();
  });

  await t.test('each wrong peer is refused, on each channel', async (t) => {
    const peers = [
      ['plain text', undefined, /takes only TLS/],
      ['no certificate', {}, /has no certificate/],
      ["another authority's", other.identity('dc1-server-consul-0'), /is not valid/],
      ['an expired one', await pki.expired('old', 'server.dc1.consul'), /CERT_HAS_EXPIRED/],
    ];
    const known = followers[0].id;
    for (const channel of ['agent', 'rpc', 'raft'])
      for (const [what, identity, reason] of peers)
        t.match(await verdict(leader, channel, identity, known), reason, `${what} for ${channel}`);
    for (const stem of ['dc1-client-consul-0', 'dc1-client-consul-1', 'dc2-server-consul-0']) {
      t.equal(await verdict(leader, 'agent', pki.identity(stem)), 'ok');
      for (const channel of ['rpc', 'raft'])
        t.match(
          await verdict(leader, channel, pki.identity(stem), known),
          /is not for server.dc1.consul/,
          `${stem} for ${channel}`,
        );
    }
    t.equal(await verdict(leader, 'rpc', pki.identity('dc1-server-consul-0'), known), 'ok');
  });

  await t.test('what passes the port is still held to the ACLs', async (t) => {
    const asAgent = () => knock(leader, 'agent', pki.identity('dc1-client-consul-0'));
    t.equal(await statusOver(await asAgent(), 'GET', '/v1/kv/a', { 'x-consul-token': ROOT }), 200);
    for (const [method, path] of [
      ['GET', '/v1/kv/a'],
      ['GET', '/v1/snapshot'],
      ...['acl.login', 'acl.install'].map((name) => ['PUT', `/praetor/command/${name}`]),
    ])
      t.equal(await statusOver(await asAgent(), method, path, { 'x-praetor-upkeep': '1' }), 403, path);
    t.equal(
      await statusOver(await knock(leader, 'enrol', {}), 'GET', '/v1/kv/a', { 'x-consul-token': ROOT }),
      403,
      'to enrol opens nothing else',
    );
  });

  await t.test("a server with a client's certificate joins nothing, and no client calls it", async (t) => {
    const poser = await cluster
      .add(['-hcl', `${pki.files('dc1-client-consul-0')} verify_incoming = true verify_outgoing = true`])
      .start();
    await eventually(
      () =>
        /not for server.dc1.consul/.test(poser.log) &&
        cluster.servers.slice(0, 3).some(({ log }) => /not for server.dc1.consul/.test(log)),
    );
    t.equal((await leader.http.get('/v1/status/peers')).json.length, 3);
    t.equal(poser.etcdPid, undefined);
    await Promise.all(cluster.servers.slice(0, 3).map((server) => server.stop()));
    t.match(await client.http.get('/v1/status/leader'), {
      status: 503,
      text: 's4: its certificate is not for server.dc1.consul',
    });
  });
});

t.test('a running cluster moves to TLS by reloads, and serves all the while', async (t) => {
  const file = `${pki.directory}/step.hcl`;
  writeFileSync(file, '');
  const cluster = await new TestCluster(t, ['-bootstrap-expect=3', '-config-file', file]).start();
  for (const step of ['', 'verify_outgoing = true', 'verify_incoming = true verify_server_hostname = true']) {
    writeFileSync(file, `${pki.files('dc1-server-consul-0')} ${step}`);
    for (const server of cluster.servers) {
      await must(server.http.put('/v1/agent/reload'));
      await must(server.http.put('/v1/kv/a', step));
    }
  }
  t.match(await verdict(cluster.servers[0], 'agent', undefined), /takes only TLS/);
  await cluster.servers[1].stop();
  await cluster.servers[1].start();
  await eventually(() => must(cluster.servers[1].http.put('/v1/kv/a', 'after')));
});

t.test('the built-in authority', async (t) => {
  const server = await serverFor(t, {
    config: `${SERVER_EXAMPLE} tls { internal_rpc { verify_server_hostname = false } }`,
  });
  const { NodeID: id } = (await server.http.get('/v1/agent/self')).json.Config;
  const to = { id, host: '127.0.0.1', port: Number((await server.http.get('/v1/status/leader')).json.split(':')[1]) };
  const clientWith = (more, options = {}) =>
    serverFor(t, {
      ...options,
      config: `${CLIENT_EXAMPLE} server = false node_name = "${randomUUID()}" retry_join = ["${server.addresses.gossip}"] ports { serf_lan = 0 https = 0 } ${more}`,
    });

  await t.test('renews a certificate before it runs out', async (t) => {
    const clock = new FakeClock();
    const { addresses, http } = await clientWith(
      'auto_encrypt { dns_san = ["agent.example"] ip_san = ["192.0.2.7"] }',
      { clock },
    );
    const shown = async () => {
      const socket = connect({
        host: '127.0.0.1',
        port: Number(addresses.https[0].split(':')[1]),
        rejectUnauthorized: false,
      });
      await once(socket, 'secureConnect');
      return [socket.getPeerX509Certificate(), socket.destroy()][0];
    };
    const first = await waitFor(shown);
    t.match(first.subjectAltName, /DNS:agent.example.*192.0.2.7/);
    clock.advance(40 * 3_600_000);
    await must(http.put('/v1/kv/a'));
    t.equal((await shown()).serialNumber, first.serialNumber);
    clock.advance(20 * 3_600_000);
    await waitFor(async () => (await shown()).serialNumber !== first.serialNumber);
    await must(http.put('/v1/kv/a'));
  });

  await t.test("signs no server's name, and its word never makes a server", async (t) => {
    const { logged } = await clientWith('auto_encrypt { dns_san = ["Server.dc1.consul"] }');
    await waitFor(() => logged.some(({ reason }) => /cannot be for/.test(reason)));
    const type = modules.flatMap((module) => module.types ?? []).find((each) => each.id === 'ca.v1.Root');
    const [{ id, data: root }] = await server.client.list(type);
    const signed = async (uri) => {
      const keys = newKeyPair();
      const subject = {
        commonName: 'x',
        dnsNames: ['server.dc1.consul'],
        uris: [`spiffe://${root.trustDomain}${uri}`],
        now: new Date(),
        lifetimeMs: 60_000,
      };
      return { cert: await issue(root, subject, keys), key: keys.key };
    };
    t.equal(await verdict(to, 'agent', await signed('/agent/client/dc/dc1/id/x')), 'ok');
    t.match(await verdict(to, 'raft', await signed('/agent/client/dc/dc1/id/x')), /is not for server/);
    t.match(await verdict(to, 'agent', await signed('/ns/default/dc/dc1/svc/web')), /not an agent's/);
    t.equal((await server.http.del(`/api/ca/v1/root/${id.name}`)).status, 400);
    await rotateRoot(server.http);
    const { CertPEM: cert, PrivateKeyPEM: key } = (await server.http.get('/v1/agent/connect/ca/leaf/web')).json;
    t.match(
      await verdict(to, 'agent', { cert, key }),
      /not an agent's/,
      'nor does a leaf that leads to a root by another',
    );
    t.ok(new X509Certificate(root.cert).ca);
  });
});

t.test('a client agent enrols again with a server that has another root', async (t) => {
  const cluster = new TestCluster(t, ['-bootstrap', '-hcl', SERVER_EXAMPLE]);
  const server = await cluster.add().start();
  const client = await cluster.startClient('-hcl', CLIENT_EXAMPLE);
  await server.stop();
  server.wipe();
  await server.start(`-retry-join=${client.host}`);
  t.equal((await eventually(() => must(client.http.put('/v1/kv/a')))).json, true);
});

t.test('an agent says what it leaves open beyond loopback', async (t) => {
  const exposures = async (text, rpc = {}, keys = []) => {
    const { config } = loadConfig(await readLayers({ paths: [], fragments: [text] }), 'dev');
    const all = [{ config: config.gossip.lan, keyring: { keys } }];
    return exposuresOf({ config, pools: { all }, certificates: { current: { value: { rpc, grpc: {} } } } });
  };
  t.strictSame(await exposures(''), []);
  t.match(await exposures('client_addr = "0.0.0.0"'), [/ACLs are off/, /no TLS on ports.http, ports.grpc/]);
  t.match(await exposures('bind_addr = "192.0.2.1"'), [
    /ACLs are off/,
    /TLS is not required/,
    /pose as a server/,
    /gossip encryption/,
  ]);
  const strict = { verifiesIncoming: true, verifiesOutgoing: true, verifiesServerName: true };
  t.strictSame(await exposures(`bind_addr = "192.0.2.1" ${DENY}`, strict, ['key']), []);
});
