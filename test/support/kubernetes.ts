// A real kube-apiserver, with RBAC, on an etcd of its own. No controller, scheduler or kubelet runs.
import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { Agent } from 'node:https';
import { join } from 'node:path';
import { newKeyPair } from '../../internal/lib/tls/key-pair.js';
import { createAuthority, issue } from '../../internal/lib/tls/x509.js';
import { waitFor } from '../../sdk/testing.js';
import { BINARY, launch } from './binary.js';
import { etcdFor } from './etcd.js';
import { httpClient } from './http.js';
import { ownSubnet } from './loopback.js';
import { programFor } from './programs.js';
import { scratchDirectory } from './server.js';

const PORT = 16_443;
const ADMIN = 'token-of-the-administrator';

export const eventually = (probe) => waitFor(probe, Number(process.env.PATIENCE_MS ?? 60_000));

export async function kubernetesFor(t, host = `${ownSubnet()}.1`) {
  const directory = scratchDirectory();
  const file = (name, text) => {
    writeFileSync(join(directory, name), text);
    return join(directory, name);
  };
  const validity = { now: new Date(), lifetimeMs: 86_400_000 };
  const ca = await createAuthority({ commonName: 'kubernetes', ...validity });
  const keys = newKeyPair();
  const cert = await issue(ca, { commonName: 'apiserver', addresses: [host], ...validity }, keys);
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const signer = file('signer.key', privateKey.export({ type: 'sec1', format: 'pem' }));
  const etcd = await etcdFor(t);
  const flags = {
    'etcd-servers': `http://${etcd.address}`,
    'bind-address': host,
    // It is only published, and may not be of loopback.
    'advertise-address': '192.0.2.1',
    'endpoint-reconciler-type': 'none',
    'secure-port': PORT,
    'tls-cert-file': file('server.crt', cert),
    'tls-private-key-file': file('server.key', keys.key),
    'token-auth-file': file('tokens.csv', `${ADMIN},admin,admin,system:masters\n`),
    'authorization-mode': 'RBAC',
    'service-account-issuer': 'https://kubernetes.default.svc',
    'service-account-key-file': signer,
    'service-account-signing-key-file': signer,
    'service-cluster-ip-range': '10.96.0.0/16',
    'disable-admission-plugins': 'ServiceAccount',
  };
  const url = `https://${host}:${PORT}`;
  const http = httpClient(url, { ca: ca.cert, agent: new Agent({ keepAlive: true, maxSockets: 8 }) });
  const send = (method, path, body?) =>
    http.send(method, path, body, {
      Authorization: `Bearer ${ADMIN}`,
      'Content-Type': method === 'PATCH' ? 'application/merge-patch+json' : 'application/json',
    });
  const kubeconfigOf = (name, cluster, user) =>
    file(
      name,
      JSON.stringify({
        apiVersion: 'v1',
        kind: 'Config',
        'current-context': name,
        clusters: [{ name, cluster: { server: url, 'certificate-authority': file('ca.crt', ca.cert), ...cluster } }],
        users: [{ name, user }],
        contexts: [{ name, context: { cluster: name, user: name } }],
      }),
    );
  const kubeconfig = kubeconfigOf('admin', {}, { token: ADMIN });
  const tool =
    (program) =>
    (args, stdin = '') =>
      launch(program, typeof args === 'string' ? args.split(' ') : args, {
        stdin,
        env: { KUBECONFIG: kubeconfig, HOME: directory },
      }).exited;
  let run;
  t.teardown(() => run.stop());
  const kubernetes = {
    ...{ url, host, port: PORT, ca: ca.cert, adminToken: ADMIN, kubeconfig, kubeconfigOf, send },
    identity: { cert, key: keys.key },
    kubectl: tool('kubectl'),
    helm: tool('helm'),
    stop: () => run.stop(),
    async start() {
      run = launch(
        'kube-apiserver',
        Object.entries(flags).map(([name, value]) => `--${name}=${value}`),
      );
      await waitFor(async () => run.code !== undefined || (await send('GET', '/readyz')).status === 200, 120_000);
      if (run.code !== undefined) throw new Error(`kube-apiserver did not start: ${run.stderr.slice(-2000)}`);
      await eventually(() => kubernetes.call('GET', '/api/v1/namespaces/default'));
    },
    /** Resolves to the answer's JSON, and throws on any error. */
    async call(method, path, body?) {
      const answer = await send(method, path, body);
      if (answer.status >= 300) throw new Error(`${method} ${path}: ${answer.status} ${answer.text}`);
      return answer.json;
    },
    tokenOf: async (namespace, account) =>
      (await kubernetes.call('POST', `/api/v1/namespaces/${namespace}/serviceaccounts/${account}/token`, { spec: {} }))
        .status.token,
  };
  await kubernetes.start();
  return kubernetes;
}

/** Runs `praetor kubernetes sync` until the test ends. */
export function syncFor(t, kubeconfig, { address }, ...flags) {
  const args = ['kubernetes', 'sync', `-http-addr=${address}`, '-lease-time=3s', ...flags];
  return programFor(t, [process.execPath, BINARY, ...args], { env: { KUBECONFIG: kubeconfig } });
}

/** An EndpointSlice of a Service. `ready` maps each address to its readiness. */
export const sliceOf = (service, ready, more = {}) => ({
  metadata: { name: service, labels: { 'kubernetes.io/service-name': service } },
  addressType: 'IPv4',
  ports: [{ name: 'http', port: 8080 }],
  endpoints: Object.entries(ready).map(([address, isReady]) => ({
    addresses: [address],
    conditions: { ready: isReady },
    nodeName: 'worker',
  })),
  ...more,
});
