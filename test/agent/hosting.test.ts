// How an agent fits its machine: sockets, systemd, changed files, and a port that is taken.
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, renameSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { credentials, Client as GrpcClient } from '@grpc/grpc-js';
import { DgramSocket } from 'node-unix-socket';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, BINARY, FREE_PORTS, launch, praetor } from '../support/binary.js';
import { TestCluster } from '../support/cluster.js';
import { must } from '../support/discovery.js';
import { httpClient } from '../support/http.js';
import { ownSubnet } from '../support/loopback.js';
import { scratchDirectory, serverFor } from '../support/server.js';
import { makePki } from '../support/tls.js';

t.test('HTTP and gRPC listen on Unix sockets', async (t) => {
  const directory = scratchDirectory();
  const [http, grpc] = ['http', 'grpc'].map((name) => join(directory, name));
  const settings = `addresses { http = "127.0.0.1 unix://${http}" grpc = "unix://${grpc}" } unix_sockets { mode = "0660" user = "${process.getuid()}" }
    http_config { allow_write_http_from = ["127.0.0.0/8"] }`;
  const start = () => agentFor(t, ['-dev', '-hcl', settings]);
  const first = await start();
  t.equal(statSync(http).mode & 0o777, 0o660);
  t.match(await praetor(['kv', 'put', `-http-addr=unix://${http}`, 'a', '1']), { code: 0 });
  t.match((await first.http.get('/v1/agent/self')).json.DebugConfig, { GRPCAddrs: [`unix://${grpc}`] });
  const client = new GrpcClient(`unix://${grpc}`, credentials.createInsecure());
  const asIs = (bytes) => bytes;
  t.error(
    await new Promise((done) =>
      client.makeUnaryRequest('/grpc.health.v1.Health/Check', asIs, asIs, Buffer.alloc(0), done),
    ),
  );
  client.close();

  await t.rejects(start(), { message: 'another program listens there' });
  await first.stop('SIGKILL');
  const second = await start();
  t.equal(
    (await httpClient('http://agent', { socketPath: http }).get('/v1/status/peers')).status,
    200,
    'a stale one is replaced',
  );
  await second.stop('SIGTERM');
  t.notOk(existsSync(http));
  writeFileSync(http, 'data');
  await t.rejects(start(), { message: 'not a socket' });
  await t.rejects(serverFor(t, { config: `addresses { dns = "unix://${http}" }` }), { message: 'take a Unix socket' });
});

t.test('HTTPS on a socket serves callers at once, and follows its certificate but never drops it', async (t) => {
  const pki = await makePki('-server', '-server');
  const [socketPath, file, late] = ['https', 'tls.hcl', 'late.pem'].map((name) => join(scratchDirectory(), name));
  writeFileSync(file, pki.files('dc1-server-consul-0'));
  const config = `addresses { https = "unix://${socketPath}" } ports { https = 0 } auto_reload_config = true http_config { allow_write_http_from = ["127.0.0.1/32"] }`;
  const { logged } = await serverFor(t, { configPaths: [file], config });
  const failures = () => logged.filter(({ message }) => message === 'the configuration was not reloaded').length;
  const https = httpClient('https://localhost', { socketPath, ca: pki.ca });
  await Promise.all([1, 2, 3, 4].map((key) => must(https.put(`/v1/kv/${key}`, String(key)))));

  writeFileSync(file, '');
  await waitFor(() => failures() === 1);
  t.equal((await https.get('/v1/kv/4?raw')).text, '4');
  writeFileSync(file, `cert_file = "${late}" key_file = "${pki.path('dc1-server-consul-1-key')}"`);
  await waitFor(() => failures() === 2);
  const { cert } = pki.identity('dc1-server-consul-1');
  writeFileSync(late, cert);
  const checkServerIdentity = (_, { raw }) =>
    raw.equals(new X509Certificate(cert).raw) ? undefined : new Error('the old one');
  await t.resolves(
    waitFor(() => httpClient('https://localhost', { socketPath, ca: pki.ca, checkServerIdentity }).get('/')),
  );
});

t.test('systemd is told once the agent listens, and its children cannot tell it anything', async (t) => {
  const path = join(scratchDirectory(), 'notify');
  const [socket, heard] = [new DgramSocket(), []];
  socket.bind(path);
  t.teardown(() => socket.close());
  socket.on('data', (bytes) => heard.push(String(bytes)));
  const check =
    'enable_local_script_checks = true check { id = "env" args = ["sh", "-c", "echo [$NOTIFY_SOCKET]"] interval = "1s" }';
  const run = launch(process.execPath, [BINARY, 'agent', '-dev', ...FREE_PORTS, '-hcl', check], {
    env: { NOTIFY_SOCKET: path },
  });
  t.teardown(() => run.stop());
  await waitFor(() => heard.length > 0 && run.stdout.includes('is listening'), 30_000);
  const http = httpClient(`http://${/HTTP on ([\d.:]+)/.exec(run.stdout)[1]}`);
  t.equal(await waitFor(async () => (await http.get('/v1/agent/checks')).json.env.Output), '[]\n');
  t.equal((await run.stop('SIGTERM')).code, 0);
  await waitFor(() => heard.length > 1);
  t.strictSame(heard, ['READY=1', 'STOPPING=1']);
});

t.test('auto_reload_config follows new, changed and broken files, also behind a link that is replaced', async (t) => {
  const [directory, outside] = [scratchDirectory(), scratchDirectory()];
  const service = (name) => `service { name = "${name}" }`;
  const publish = (name) => {
    mkdirSync(join(outside, name));
    writeFileSync(join(outside, name, 'linked.hcl'), service(name));
    symlinkSync(join(outside, name), join(outside, 'next'));
    renameSync(join(outside, 'next'), join(outside, 'current'));
  };
  publish('one');
  symlinkSync(join(outside, 'current/linked.hcl'), join(directory, 'linked.hcl'));
  const { http, logged } = await serverFor(t, { configPaths: [directory], config: 'auto_reload_config = true' });
  const until = (names) =>
    waitFor(
      async () =>
        Object.keys((await http.get('/v1/agent/services')).json)
          .sort()
          .join() === names,
    );
  writeFileSync(join(directory, 'new.hcl'), service('new'));
  await until('new,one');
  writeFileSync(join(directory, 'new.hcl'), 'service {');
  await waitFor(() => logged.some(({ message }) => message === 'the configuration was not reloaded'));
  await until('new,one');
  writeFileSync(join(directory, 'new.hcl'), '');
  publish('two');
  await t.resolves(until('two'));
});

t.test('the default gRPC port may be taken, and one that was asked for may not', async (t) => {
  const host = `${ownSubnet()}.1`;
  const squatter = createServer().listen(8502, host);
  await once(squatter, 'listening');
  t.teardown(() => squatter.close());
  const id = '0b5c8a52-6f0e-4d3a-9a41-7d1e2c3b4a59';
  const args = ['agent', '-dev', `-client=${host}`, ...FREE_PORTS.filter((flag) => !flag.includes('grpc'))];
  const run = launch(process.execPath, [
    BINARY,
    ...args,
    '-https-port=0',
    '-hcl',
    `connect { ca_config { cluster_id = "${id}" } }`,
  ]);
  t.teardown(() => run.stop());
  const http = httpClient(`http://${await waitFor(() => /HTTP on ([\d.:]+)/.exec(run.stdout)?.[1], 30_000)}`);
  t.match(run.stdout, /HTTPS has no certificate.*starting without the default gRPC port/s);
  t.match((await http.get('/v1/agent/self')).json, { DebugConfig: { GRPCPort: -1 }, xDS: null });
  t.equal((await http.get('/v1/connect/ca/roots')).json.TrustDomain, `${id}.consul`);
  t.match(await praetor([...args, '-grpc-port=8502']), { code: 1, stderr: 'already in use' });
});

t.test('a server answers for its leave_drain_time after it has left', async (t) => {
  const cluster = await new TestCluster(t, [
    '-bootstrap-expect=2',
    '-hcl',
    'performance { leave_drain_time = "1h" }',
  ]).start(2);
  const {
    leader,
    followers: [leaver],
  } = await cluster.settled();
  await must(leaver.http.put('/v1/kv/a', '1'));
  leaver.http.put('/v1/agent/leave').catch(() => {});
  await leader.until('/v1/agent/members', (members) => members.some(({ Status }) => Status === 3));
  t.equal((await leaver.http.get('/v1/kv/a?raw&stale')).text, '1');
  t.equal((await leaver.stop('SIGTERM')).code, 0, 'a signal ends the wait');
});
