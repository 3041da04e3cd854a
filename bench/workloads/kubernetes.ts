// Catalog sync from a real kube-apiserver that holds 1,000 Services of 10 endpoints.
import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Agent, request } from 'undici';
import { Daemon, freePort } from '../process.js';
import { type System, startSystem, stopSystem } from '../systems.js';
import { type Workload, withLatencies } from '../workload.js';

const [SERVICES, ENDPOINTS, CHANGES] = [1000, 10, 50];
const SLICES = '/apis/discovery.k8s.io/v1/namespaces/default/endpointslices';

interface Cluster {
  readonly kubeconfig: string;
  call(method: string, path: string, body?: object): Promise<void>;
  stop(): Promise<unknown>;
}

let cluster: Cluster;
let sync: Daemon | undefined;

const common = {
  unit: 'ms',
  peers: [],
  needs: 'kube-apiserver',
  async finish(): Promise<void> {
    await Promise.all([sync?.stop(), cluster?.stop()]);
  },
} as const;

/** From the start of the sync's process until the catalog has every instance. */
export const kubernetesSync: Workload = {
  ...common,
  prepare: startCluster,
  async measure(system) {
    await sync?.stop();
    await fetch(`${system.httpUrl}/v1/catalog/deregister`, { method: 'PUT', body: '{"Node":"k8s-sync"}' });
    const start = performance.now();
    await startSync(system);
    const value = performance.now() - start;
    const passing = (await (await fetch(`${system.httpUrl}/v1/health/state/passing`)).json()) as unknown[];
    if (passing.length < SERVICES * ENDPOINTS) throw new Error(`only ${passing.length} checks pass`);
    return { value };
  },
};

/** The longest time from a change of an endpoint's readiness until a blocking query has it. */
export const kubernetesChange: Workload = {
  ...common,
  async prepare(system) {
    await startCluster(system);
    await startSync(system);
  },
  async measure({ httpUrl }) {
    const times: number[] = [];
    for (let n = 0; n < CHANGES; n++) {
      const [service, isReady] = [Math.floor(n / 2), n % 2 === 1];
      const url = `${httpUrl}/v1/health/service/s${service}-default?passing`;
      const index = (await fetch(url)).headers.get('x-consul-index');
      const [parked, start] = [fetch(`${url}&index=${index}&wait=10s`), performance.now()];
      await cluster.call('PUT', `${SLICES}/s${service}`, sliceOf(service, isReady));
      const { length } = (await (await parked).json()) as unknown[];
      if (length !== ENDPOINTS - (isReady ? 0 : 1)) throw new Error(`${length} instances pass`);
      times.push(performance.now() - start);
    }
    return withLatencies(Math.max(...times), times);
  },
};

function sliceOf(service: number, isFirstReady: boolean): object {
  const endpoints = Array.from({ length: ENDPOINTS }, (_, n) => ({
    addresses: [`10.${service >> 8}.${service % 256}.${n + 1}`],
    conditions: { ready: n > 0 || isFirstReady },
  }));
  const metadata = { name: `s${service}`, labels: { 'kubernetes.io/service-name': `s${service}` } };
  return { metadata, addressType: 'IPv4', ports: [{ name: 'http', port: 8080 }], endpoints };
}

/** A Service's instances are written at once, so the names tell when all have arrived. */
async function startSync({ executable, httpUrl }: System): Promise<void> {
  const flags = [`-kubeconfig=${cluster.kubeconfig}`, `-http-addr=${httpUrl}`, `-cluster-id=${randomUUID()}`];
  sync = new Daemon([...executable, 'kubernetes', 'sync', ...flags]);
  await sync.start(async () => {
    const names = Object.keys((await (await fetch(`${httpUrl}/v1/catalog/services`)).json()) as object);
    return names.filter((name) => /^s\d/.test(name)).length === SERVICES;
  });
}

async function startCluster({ scratch }: System): Promise<void> {
  const [etcd, port, token] = [await startSystem('etcd'), await freePort(), randomUUID()];
  const file = (name: string, text: string | Buffer): string => {
    writeFileSync(join(scratch, name), text);
    return join(scratch, name);
  };
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const [signer, authority] = [
    file('signer.key', privateKey.export({ type: 'sec1', format: 'pem' })),
    join(scratch, 'apiserver.crt'),
  ];
  const daemon = new Daemon([
    ...['kube-apiserver', `--etcd-servers=${etcd.httpUrl}`, `--cert-dir=${scratch}`, `--secure-port=${port}`],
    ...['--bind-address=127.0.0.1', '--advertise-address=192.0.2.1', '--endpoint-reconciler-type=none'],
    ...[`--service-account-key-file=${signer}`, `--service-account-signing-key-file=${signer}`],
    ...['--service-account-issuer=https://kubernetes', '--service-cluster-ip-range=10.96.0.0/16'],
    `--token-auth-file=${file('tokens.csv', `${token},admin,admin,system:masters\n`)}`,
  ]);
  const server = `https://127.0.0.1:${port}`;
  const kubeconfig = {
    'current-context': 'c',
    clusters: [{ name: 'c', cluster: { server, 'certificate-authority': authority } }],
    users: [{ name: 'c', user: { token } }],
    contexts: [{ name: 'c', context: { cluster: 'c', user: 'c' } }],
  };
  let dispatcher: Agent | undefined;
  cluster = {
    kubeconfig: file('kubeconfig', JSON.stringify(kubeconfig)),
    async call(method, path, body) {
      dispatcher ??= new Agent({ connect: { ca: readFileSync(authority) } });
      const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
      const answer = await request(server + path, { method, headers, dispatcher, body: body && JSON.stringify(body) });
      const text = await answer.body.text();
      if (answer.statusCode >= 300) throw new Error(text);
    },
    stop: () => Promise.all([daemon.stop(), stopSystem(etcd), dispatcher?.destroy()]),
  };
  await daemon.start(() => cluster.call('GET', '/api/v1/namespaces/default/services/kubernetes').then(() => true));
  for (let n = 0; n < SERVICES; n++) {
    const service = { metadata: { name: `s${n}` }, spec: { ports: [{ name: 'http', port: 80 }] } };
    await Promise.all([
      cluster.call('POST', '/api/v1/namespaces/default/services', service),
      cluster.call('POST', SLICES, sliceOf(n, true)),
    ]);
  }
}
