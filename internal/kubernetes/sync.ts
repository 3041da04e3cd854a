// `praetor kubernetes sync`, as runnables. This folder imports only the published SDK and leaf code.
import { once } from 'node:events';
import { defineRunnable, type Runnable } from '../../sdk/authoring.js';
import { lenient } from '../lib/json/shape.js';
import type { KubernetesApi } from '../lib/kubernetes/api.js';
import { metadataShape } from '../lib/kubernetes/metadata.js';
import { type CatalogSettings, syncCatalog } from './catalog/index.js';
import type { NamespaceMapping, SyncContext } from './context.js';
import { syncCustomResources } from './custom/index.js';

export interface SyncSettings extends CatalogSettings {
  readonly clusterId: string;
  readonly installation: string;
  readonly namespaces: NamespaceMapping;
  readonly syncsCustomResources: boolean;
}

/** The UID of the namespace kube-system, which lasts as long as the cluster does. */
export async function clusterIdOf(api: KubernetesApi): Promise<string> {
  const namespace = await api.call('GET', '/api/v1/namespaces/kube-system');
  return lenient({ metadata: metadataShape })(namespace, 'kube-system').metadata.uid;
}

/** For each, the replicas elect a leader with a lease in Praetor, which also fences a former leader's writes there. */
export function kubernetesSync(api: KubernetesApi, settings: SyncSettings): Runnable[] {
  const { clusterId, installation, namespaces, toPraetor, toKubernetes } = settings;
  const part = (name: string, start: (context: SyncContext) => void): Runnable =>
    defineRunnable({
      name: `kubernetes/${clusterId}/${name}`,
      async run(given) {
        start({ ...given, api: api.until(given.signal), clusterId, installation, namespaces });
        if (!given.signal.aborted) await once(given.signal, 'abort');
      },
    });
  // Both directions share their caches, unless they are run by different processes.
  const catalog = [toPraetor && 'to-consul', toKubernetes && 'to-k8s'].filter(Boolean).join('-and-');
  return [
    ...(settings.syncsCustomResources ? [part('custom-resources', syncCustomResources)] : []),
    ...(catalog ? [part(catalog, (context) => syncCatalog(context, settings))] : []),
  ];
}
