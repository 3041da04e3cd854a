import { once } from 'node:events';
import { createServer } from 'node:net';
import { NODE_ADDRESS_TYPES, type ToPraetorSettings } from '../../kubernetes/catalog/objects.js';
import { clusterIdOf, kubernetesSync, type SyncSettings } from '../../kubernetes/sync.js';
import { invalid } from '../../lib/errors.js';
import { splitHostPort } from '../../lib/net/address.js';
import { listen } from '../../lib/net/listen.js';
import { runControllersOver } from '../../remote/run-controllers.js';
import { remoteRpcs } from '../../resource/remote.js';
import { defineCliCommand, interruption } from '../command.js';
import { connectionFlags, resolveConnection } from '../connection.js';
import { type Flag, type FlagValues, flag } from '../flags.js';
import { logFlags, loggerFor } from '../logging.js';
import { clusterFlags, connectToKubernetes, patiently } from './common.js';

const CALL_TIMEOUT_MS = 30_000;
const LABEL = /^[a-z\d]([a-z\d-]{0,61}[a-z\d])?$/;
const PREFIX = /^([a-z][a-z\d-]*)?$/;

function matching(pattern: RegExp, rule: string, placeholder: string, help: string): Flag<string | undefined> {
  return {
    ...flag.string(placeholder, help),
    read(text) {
      if (!pattern.test(text)) throw invalid(`it must be ${rule}`);
      return text;
    },
  };
}

const lowerCase = (pattern: RegExp, placeholder: string, help: string): Flag<string | undefined> =>
  matching(pattern, 'lower-case letters, digits and hyphens', placeholder, help);

const nodePortTypes = Object.keys(NODE_ADDRESS_TYPES);

/** Those of catalog sync have the names that Consul's has. */
const syncFlags = {
  'custom-resources': flag.switch('Install the CRDs, and sync their objects (default: true)', true),
  'to-consul': flag.switch("Register Kubernetes' Services in the catalog (default: true)", true),
  'to-k8s': flag.switch("Give Praetor's services ExternalName Services (default: true)", true),
  'cluster-id': lowerCase(LABEL, 'ID', 'What marks resources as from this cluster (default: the UID of kube-system)'),
  installation: flag.string(
    'NAME',
    "What marks CRDs and Services as this Praetor's, if several sync with one cluster (default: default)",
  ),
  'ready-addr': flag.string(
    'ADDRESS',
    'Where to accept connections once it has reached both sides, for a readiness probe',
  ),
  'lease-time': flag.duration('How long other replicas wait for a leader that has died (default: 15s)'),
  'enable-k8s-namespace-mirroring': flag.switch(
    'Sync each namespace to the one of the same name, and not to -namespace',
  ),
  'k8s-namespace-mirroring-prefix': lowerCase(PREFIX, 'PREFIX', 'What goes before the name of a mirrored namespace'),
  'k8s-default-sync': flag.switch('Register a Service that has no annotation service-sync (default: true)', true),
  'allow-k8s-namespace': flag.strings('NAME', 'Register its Services. May be repeated (default: *)'),
  'deny-k8s-namespace': flag.strings(
    'NAME',
    'Never register its Services. May be repeated (default: kube-system, kube-public)',
  ),
  'add-k8s-namespace-suffix': flag.switch('Register a Service as NAME-NAMESPACE (default: true)', true),
  'consul-service-prefix': flag.string('PREFIX', 'What goes before the name of a registered Service'),
  'consul-node-name': matching(
    /^[\w.-]+$/,
    'letters, digits, ".", "_" and "-"',
    'NAME',
    'The node that Services are registered on (default: k8s-sync)',
  ),
  'consul-k8s-tag': flag.string('TAG', 'The tag of every registered Service (default: k8s)'),
  'sync-clusterip-services': flag.switch("Register a ClusterIP Service's pods (default: true)", true),
  'node-port-sync-type': matching(
    new RegExp(`^(${nodePortTypes.join('|')})$`),
    nodePortTypes.join(' or '),
    'TYPE',
    `Which address of a node a NodePort gets: ${nodePortTypes.join(', ')} (default: the first)`,
  ),
  'k8s-write-namespace': lowerCase(
    LABEL,
    'NAME',
    "The namespace of the ExternalName Services (default: the context's)",
  ),
  'k8s-service-prefix': lowerCase(PREFIX, 'PREFIX', 'What goes before the name of an ExternalName Service'),
  'consul-domain': flag.string('DOMAIN', "The domain of Praetor's DNS (default: consul)"),
};

export const sync = defineCliCommand({
  usage: '',
  description:
    'Keeps config entries and the resources of registered types as their custom resources say, and syncs services in both directions. Of several replicas, one leads.',
  flags: { ...clusterFlags, ...syncFlags, ...logFlags, ...connectionFlags },
  arity: [0, 0],
  async run({ flags }) {
    const { 'lease-time': leaseMs = 15_000 } = flags;
    if (!flags['custom-resources'] && !flags['to-consul'] && !flags['to-k8s'])
      throw invalid('there is nothing to sync without -custom-resources, -to-consul and -to-k8s');
    if (flags['k8s-namespace-mirroring-prefix'] && !flags['enable-k8s-namespace-mirroring'])
      throw invalid('-k8s-namespace-mirroring-prefix needs -enable-k8s-namespace-mirroring');
    if (!Number.isInteger(leaseMs) || leaseMs < 1000 || leaseMs > 3_600_000)
      throw invalid('-lease-time must be from 1s to 1h');
    const ready = flags['ready-addr'] && splitHostPort(flags['ready-addr'], 8080);
    const { url, headers, options, namespace: destination, partition } = await resolveConnection(flags);
    if (!['', 'default'].includes(partition)) throw invalid('there is only the partition "default"');
    const [signal, log] = [interruption(), await loggerFor(flags)];
    const { api, namespace } = await connectToKubernetes(flags, signal);
    const clusterId = flags['cluster-id'] ?? (await patiently(log, signal, () => clusterIdOf(api)));
    const runnables = kubernetesSync(api, { clusterId, ...settingsOf(flags, destination || 'default', namespace) });
    const connection = { rpcs: remoteRpcs(url, headers, options, CALL_TIMEOUT_MS), close() {} };
    const { stop } = await patiently(log, signal, () =>
      runControllersOver(connection, { controllers: [], runnables, leaseMs, log }),
    );
    if (ready) await listen(createServer((socket) => socket.destroy()).unref(), 'readiness', ready.host, ready.port);
    log.info({ cluster: clusterId }, 'the sync has started, and works whenever this replica leads');
    if (!signal.aborted) await once(signal, 'abort');
    await stop();
  },
});

function settingsOf(
  flags: FlagValues<typeof syncFlags>,
  destination: string,
  ownNamespace: string,
): Omit<SyncSettings, 'clusterId'> {
  const tag = flags['consul-k8s-tag'] || 'k8s';
  const orDefault = (given: readonly string[], ...names: string[]): readonly string[] =>
    given.length > 0 ? given : names;
  const toPraetor: ToPraetorSettings = {
    nodeName: flags['consul-node-name'] ?? 'k8s-sync',
    tag,
    prefix: flags['consul-service-prefix'] ?? '',
    addsNamespaceSuffix: flags['add-k8s-namespace-suffix'],
    syncsByDefault: flags['k8s-default-sync'],
    syncsClusterIps: flags['sync-clusterip-services'],
    nodePorts: (flags['node-port-sync-type'] ?? 'ExternalFirst') as ToPraetorSettings['nodePorts'],
    allowedNamespaces: orDefault(flags['allow-k8s-namespace'], '*'),
    deniedNamespaces: orDefault(flags['deny-k8s-namespace'], 'kube-system', 'kube-public'),
  };
  const toKubernetes = {
    namespace: flags['k8s-write-namespace'] ?? ownNamespace,
    prefix: flags['k8s-service-prefix'] ?? '',
    domain: (flags['consul-domain'] || 'consul').replace(/\.$/, ''),
    tag,
  };
  const mirrorPrefix = flags['enable-k8s-namespace-mirroring']
    ? (flags['k8s-namespace-mirroring-prefix'] ?? '')
    : undefined;
  return {
    installation: flags.installation || 'default',
    namespaces: { destination, mirrorPrefix },
    syncsCustomResources: flags['custom-resources'],
    toPraetor: flags['to-consul'] ? toPraetor : undefined,
    toKubernetes: flags['to-k8s'] ? toKubernetes : undefined,
  };
}
