// Stands in for the controllers, the kubelet and cluster DNS. It runs a workload's pod, as the API server has stored it, as
// a process with a network namespace and mounts of its own. The image is this build, and the security context is not applied.
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Network, SUBNET } from '../faults/network.js';
import { BINARY, launch } from '../support/binary.js';
import { httpClient } from '../support/http.js';
import { eventually } from '../support/kubernetes.js';
import { scratchDirectory } from '../support/server.js';

export class Pods {
  network = new Network();
  running = new Map();
  #hosts = join(scratchDirectory(), 'hosts');
  #claims = new Map();
  #wrappers = new Map();

  constructor(t, namespace) {
    Object.assign(this, { t, namespace });
    this.#publishNames();
  }

  /** `address` is the last number of its IP address. */
  async start(kubernetes, workload, name, address) {
    const { spec } = workload.spec.template;
    const [container] = spec.containers;
    const [host, root] = [`${SUBNET}.${address}`, scratchDirectory()];
    for (const folder of ['etc', 'var/lib', 'run']) mkdirSync(join(root, folder), { recursive: true });
    symlinkSync(this.#hosts, join(root, 'etc/hosts'));
    const write = (path, text) => {
      mkdirSync(dirname(join(root, path)), { recursive: true });
      writeFileSync(join(root, path), text);
    };
    write('etc/nsswitch.conf', 'hosts: files\n');
    const keysOf = (kind, object) => eventually(() => this.#keysOf(kubernetes, kind, object));
    for (const { name: volume, mountPath } of container.volumeMounts) {
      const given = spec.volumes.find(({ name }) => name === volume);
      mkdirSync(join(root, given ? mountPath : dirname(mountPath)), { recursive: true });
      if (!given) symlinkSync(this.#claimOf(name), join(root, mountPath));
      for (const { configMap, secret } of given?.projected?.sources ?? (given?.configMap ? [given] : [])) {
        const data = await keysOf(secret ? 'secrets' : 'configmaps', (secret ?? configMap).name);
        const items = (secret ?? configMap).items ?? Object.keys(data).map((key) => ({ key, path: key }));
        for (const { key, path } of items) write(join(mountPath, path), data[key]);
      }
    }
    const env = {
      HOME: root,
      KUBERNETES_SERVICE_HOST: kubernetes.host,
      KUBERNETES_SERVICE_PORT: String(kubernetes.port),
    };
    if (spec.automountServiceAccountToken !== false) {
      const token = await kubernetes.tokenOf(this.namespace, spec.serviceAccountName);
      for (const [file, text] of Object.entries({ token, 'ca.crt': kubernetes.ca, namespace: this.namespace }))
        write(`run/secrets/kubernetes.io/serviceaccount/${file}`, text);
    }
    const fields = { 'status.podIP': host, 'metadata.name': name, 'spec.nodeName': 'worker' };
    for (const { name: variable, value, valueFrom: { fieldRef, secretKeyRef } = {} } of container.env ?? [])
      env[variable] =
        value ??
        (fieldRef ? fields[fieldRef.fieldPath] : (await keysOf('secrets', secretKeyRef.name))[secretKeyRef.key]);
    const args = container.args.map((arg) =>
      arg.replace(/\$\$|\$\((\w+)\)/g, (_, variable) => (variable ? env[variable] : '$')),
    );
    const script =
      'for each in etc var/lib run; do mount --no-mtab --bind "$0/$each" "/$each" || exit; done; exec "$@"';
    const command = [
      ...this.#wrapperOf(host),
      'unshare',
      '--mount',
      'sh',
      '-c',
      script,
      root,
      process.execPath,
      BINARY,
      ...args,
    ];
    const pod = Object.assign(launch(command[0], command.slice(1), { env }), { host, container });
    this.t.teardown(async () => {
      await pod.stop();
      if (!this.t.passing()) this.t.comment(`${name}:\n${(pod.stdout + pod.stderr).slice(-2500)}`);
    });
    this.running.set(name, pod);
    this.#publishNames();
    return pod;
  }

  /** Resolves once all of its probes have passed. Like the kubelet, it checks no certificate. */
  async probe({ host, container }) {
    for (const { httpGet } of [container.startupProbe, container.livenessProbe, container.readinessProbe]) {
      const { containerPort } = container.ports.find(({ name }) => name === httpGet.port);
      const http = httpClient(`${httpGet.scheme.toLowerCase()}://${host}:${containerPort}`, {
        rejectUnauthorized: false,
      });
      await eventually(async () => (await http.get(httpGet.path)).status === 200);
    }
  }

  async #keysOf(kubernetes, kind, name) {
    const { data } = await kubernetes.call('GET', `/api/v1/namespaces/${this.namespace}/${kind}/${name}`);
    return Object.fromEntries(Object.entries(data).map(([key, text]) => [key, kind === 'secrets' ? atob(text) : text]));
  }

  #claimOf(name) {
    return this.#claims.set(name, this.#claims.get(name) ?? scratchDirectory()).get(name);
  }

  #wrapperOf(host) {
    if (!this.#wrappers.has(host)) {
      const place = { name: `p${this.#wrappers.size}`, host };
      this.network.attach(place);
      this.#wrappers.set(host, place.wrapper);
    }
    return this.#wrappers.get(host);
  }

  /** A server has a name under the headless Service, and the API's Service leads to the first one. */
  #publishNames() {
    const lines = [...this.running].flatMap(([name, { host }]) => {
      const [, release, ordinal] = /^(.*)-server-(\d+)$/.exec(name) ?? [];
      const api = ordinal === '0' ? ` ${release}.${this.namespace}.svc` : '';
      return release ? [`${host} ${name}.${release}-server.${this.namespace}.svc${api}\n`] : [];
    });
    writeFileSync(this.#hosts, `127.0.0.1 localhost\n${lines.join('')}`);
  }
}
