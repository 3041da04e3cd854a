import '../support/isolated.js';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import t from 'tap';
import { parse } from 'yaml';
import { SUBNET } from '../faults/network.js';
import { lookUp, must } from '../support/discovery.js';
import { httpClient } from '../support/http.js';
import { eventually, kubernetesFor, sliceOf } from '../support/kubernetes.js';
import { emptyPostgres } from '../support/postgres.js';
import { inRepository } from '../support/repository.js';
import { Pods } from './pods.js';

const CHART = inRepository('deploy/helm/praetor');
const NAMESPACE = 'infra';

const pods = new Pods(t, NAMESPACE);
const kubernetes = await kubernetesFor(t, `${SUBNET}.254`);
const { call } = kubernetes;
const labels = { 'pod-security.kubernetes.io/enforce': 'restricted' };
await call('POST', '/api/v1/namespaces', { metadata: { name: NAMESPACE, labels } });

const helm = (verb, release, values = {}) =>
  kubernetes.helm([verb, release, CHART, '--namespace', NAMESPACE, '--values', '-'], JSON.stringify(values));
const read = (group, path) => call('GET', `/${group}/v1/namespaces/${NAMESPACE}/${path}`);
const secret = async (name, key) => atob((await read('api', `secrets/${name}`)).data[key]);

/** It first has the API server admit the pod, under the restricted Pod Security Standard. */
async function run(workload, name, address) {
  const { metadata, spec } = structuredClone(workload.spec.template);
  if (workload.spec.volumeClaimTemplates)
    spec.volumes.push({ name: 'data', persistentVolumeClaim: { claimName: 'data' } });
  await call('POST', `/api/v1/namespaces/${NAMESPACE}/pods?dryRun=All`, { metadata: { ...metadata, name }, spec });
  return await pods.start(kubernetes, workload, name, address);
}

async function startServers(release, addresses) {
  const set = await read('apis/apps', `statefulsets/${release}-server`);
  const servers = await Promise.all(addresses.map((address, n) => run(set, `${release}-server-${n}`, address)));
  await Promise.all(servers.map((pod) => pods.probe(pod)));
  return servers;
}

const stop = (running) => Promise.all(running.map((pod) => pod.stop()));
const hasVoters = (http, servers, headers = {}) =>
  eventually(async () => {
    const { Servers } = (await must(http.get('/v1/operator/raft/configuration', headers))).json;
    const voters = Servers.filter(({ Voter }) => Voter).map(({ Address }) => Address);
    return (
      voters.sort().join() ===
      servers
        .map(({ host }) => `${host}:8300`)
        .sort()
        .join()
    );
  });
const plain = ({ host }) => httpClient(`http://${host}:8500`);

t.test('with no values, three servers start, and rejoin at other addresses', async (t) => {
  t.match(await helm('install', 'praetor'), { code: 0, stderr: /^$/ });
  const services = (await read('api', 'services')).items.map(({ metadata }) => metadata.name);
  t.same(services, ['praetor', 'praetor-dns', 'praetor-server', 'praetor-ui']);
  t.equal((await read('apis/policy', 'poddisruptionbudgets/praetor-server')).spec.maxUnavailable, 1);
  let servers = await startServers('praetor', [1, 2, 3]);
  await hasVoters(plain(servers[0]), servers);
  await eventually(() => must(plain(servers[1]).put('/v1/kv/kept', 'value')));
  t.equal((await plain(servers[0]).get('/ui/')).status, 200);
  t.notMatch(servers[0].stdout, /"level":"warn".*(no effect|ignored)/);

  const comesBack = async () => {
    await hasVoters(plain(servers[2]), servers);
    const addresses = servers
      .map(({ host }) => host)
      .sort()
      .join();
    await eventually(
      async () => (await lookUp(`${servers[2].host}:8600`, 'consul.service.consul')).data.sort().join() === addresses,
    );
    for (const server of servers) await eventually(() => must(plain(server).put('/v1/kv/new', String(Math.random()))));
    t.equal((await plain(servers[2]).get('/v1/kv/kept?raw')).text, 'value');
  };
  await servers[2].stop('SIGTERM');
  servers[2] = await run(await read('apis/apps', 'statefulsets/praetor-server'), 'praetor-server-2', 4);
  await comesBack();

  const requestLimits = { mode: 'enforcing', readRate: 1000, writeRate: 20 };
  t.match(await helm('upgrade', 'praetor', { server: { limits: { requestLimits } } }), { code: 0 });
  t.match(await helm('upgrade', 'praetor', { server: { replicas: 1 } }), { code: 1, stderr: 'would lose the quorum' });
  // All at once, and two of them at addresses that others had.
  await stop(servers);
  servers = await startServers('praetor', [2, 5, 1]);
  await comesBack();
  const answers = await Promise.all(Array.from({ length: 100 }, () => plain(servers[0]).put('/v1/kv/flood', '')));
  t.ok(
    answers.some(({ status }) => status === 429 || status === 503),
    'the limit of the upgrade holds',
  );
  await stop(servers);
});

t.test('with ACLs, TLS, a gossip key, client agents and the sync', async (t) => {
  const values = {
    global: {
      name: 'safe',
      tls: { enabled: true },
      acls: { manageSystemACLs: true },
      gossipEncryption: { autoGenerate: true },
    },
    server: { annotations: '"example.com/release": {{ .Release.Name }}\n', nodeSelector: { disk: 'fast' } },
    client: { enabled: true },
    syncCatalog: { enabled: true, k8sAllowNamespaces: ['default'] },
    controller: { groups: ['deploy'] },
  };
  const runJob = async () => {
    const { items } = await read('apis/batch', 'jobs');
    t.match(
      await (
        await run(
          items.find(({ metadata }) => !metadata.deletionTimestamp),
          'init',
          20,
        )
      ).exited,
      { code: 0 },
    );
  };
  t.match(await helm('install', 'safe', values), { code: 0, stderr: /^$/, stdout: 'safe-bootstrap-acl-token' });
  const [servers] = await Promise.all([startServers('safe', [11, 12, 13]), runJob()]);
  const [ca, token] = [await secret('safe-ca', 'tls.crt'), await secret('safe-bootstrap-acl-token', 'token')];
  const http = httpClient(`https://${servers[0].host}:8501`, { ca, servername: `safe.${NAMESPACE}.svc` });
  const root = { 'X-Consul-Token': token };
  t.equal((await http.put('/v1/kv/a', '')).status, 403);
  await t.rejects(plain(servers[0]).get('/livez'), /ECONNREFUSED/);
  t.equal((await http.get('/v1/agent/self', root)).json.Stats.serf_lan.encrypted, 'true');

  const client = await run(await read('apis/apps', 'daemonsets/safe-client'), 'safe-client', 14);
  const sync = await run(await read('apis/apps', 'deployments/safe-sync'), 'safe-sync', 15);
  await pods.probe(client);
  await call('POST', '/api/v1/namespaces/default/services', {
    metadata: { name: 'web' },
    spec: { ports: [{ name: 'http', port: 80 }] },
  });
  await call(
    'POST',
    '/apis/discovery.k8s.io/v1/namespaces/default/endpointslices',
    sliceOf('web', { '10.1.0.1': true }),
  );
  await eventually(
    async () => (await lookUp(`${client.host}:8600`, 'web-default.service.consul')).data[0] === '10.1.0.1',
  );
  await eventually(() => read('api', 'services/consul'));
  const custom = '/apis/consul.hashicorp.com/v1alpha1/namespaces/default';
  const specs = {
    ServiceIntentions: { destination: { name: '*' }, sources: [{ name: 'a', action: 'allow' }] },
    ProxyDefaults: {},
  };
  for (const [kind, spec] of Object.entries(specs)) {
    const path = `${custom}/${kind.toLowerCase()}`;
    await eventually(() =>
      call('POST', path, { apiVersion: 'consul.hashicorp.com/v1alpha1', kind, metadata: { name: 'global' }, spec }),
    );
    t.match((await eventually(async () => (await call('GET', `${path}/global`)).status)).conditions, [
      { status: 'True' },
    ]);
  }
  await once(connect(sync.container.readinessProbe.tcpSocket.port, sync.host), 'connect');
  t.notMatch(sync.stdout, /403|denied|lacks/i, 'its roles and its token are enough');
  const asSync = `--as=system:serviceaccount:${NAMESPACE}:safe-sync`;
  t.match(await kubernetes.kubectl(`auth can-i get secrets --namespace=${NAMESPACE} ${asSync}`), { stdout: /^no/ });

  const secrets = async () =>
    Object.fromEntries(
      (await read('api', 'secrets?fieldSelector=type=Opaque')).items.map(({ metadata, data }) => [metadata.name, data]),
    );
  const { 'safe-server-cert': certificate, ...kept } = await secrets();
  values.global.tls.serverAdditionalDNSSANs = ['praetor.example'];
  t.match(await helm('upgrade', 'safe', values), { code: 0 });
  await runJob();
  const { 'safe-server-cert': renewed, ...others } = await secrets();
  t.same(others, kept);
  t.notSame(renewed, certificate);
  t.equal((await http.get('/v1/acl/tokens', root)).json.length, 5, 'no token was made twice');
  await stop([...servers, client, sync]);
});

t.test('two servers on PostgreSQL, with no volumes', async (t) => {
  const postgres = Object.assign(emptyPostgres(t), { host: `${SUBNET}.254`, address: `${SUBNET}.254:15432` });
  await postgres.create();
  await call('POST', `/api/v1/namespaces/${NAMESPACE}/secrets`, {
    metadata: { name: 'database' },
    stringData: { url: postgres.url() },
  });
  const values = {
    global: { name: 'pg' },
    server: { replicas: 2, storage: '', postgres: { secretName: 'database' } },
    client: { enabled: true },
  };
  t.match(await helm('install', 'pg', values), { code: 0 });
  let servers = await startServers('pg', [21, 22]);
  await eventually(() => must(plain(servers[0]).put('/v1/kv/kept', 'value')));
  const client = await run(await read('apis/apps', 'daemonsets/pg-client'), 'pg-client', 25);
  await pods.probe(client);
  await stop(servers);
  servers = await startServers('pg', [23, 24]);
  await hasVoters(plain(servers[1]), servers);
  t.equal((await plain(servers[1]).get('/v1/kv/kept?raw')).text, 'value');
  await eventually(
    async () => (await lookUp(`${servers[1].host}:8600`, 'pg-server-0.node.consul')).data[0] === servers[0].host,
  );
  await eventually(() => must(plain(client).get('/v1/kv/kept')));
  await stop([...servers, client]);
});

t.test('a value that is unknown, or that would have no effect, is refused', async (t) => {
  const faulty = [
    [{ connectInject: { enabled: true } }, /connectInject/],
    [{ server: { limits: { requestLimits: { mode: 'strict' } } } }, /mode/],
    [{ server: { storage: '' } }, /only with server.postgres/],
    [{ server: { extraConfig: 'log_level = 1' } }, /must be a JSON object/],
    [{ global: { tls: { serverAdditionalDNSSANs: ['a'] } } }, /need global.tls.enabled/],
  ];
  for (const [values, stderr] of faulty) t.match(await helm('template', 'faulty', values), { code: 1, stderr });
  const { version } = JSON.parse(readFileSync(inRepository('package.json'), 'utf8'));
  t.equal(parse(readFileSync(`${CHART}/Chart.yaml`, 'utf8')).appVersion, version);
  t.equal(parse(readFileSync(`${CHART}/values.yaml`, 'utf8')).global.image, `praetor:${version}`);
});
