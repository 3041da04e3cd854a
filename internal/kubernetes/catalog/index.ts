import { CatalogService } from '../../../sdk/types.js';
import { IndexedCache } from '../../lib/collections/indexed-cache.js';
import { followObjects } from '../../lib/kubernetes/informer.js';
import { SOURCE, type SyncContext } from '../context.js';
import { ResourceCache } from '../resource-cache.js';
import {
  type CatalogCaches,
  type Service,
  serviceShape,
  type ToKubernetesSettings,
  type ToPraetorSettings,
} from './objects.js';
import { syncToKubernetes } from './to-kubernetes.js';
import { ToPraetor } from './to-praetor.js';

export interface CatalogSettings {
  readonly toPraetor: ToPraetorSettings | undefined;
  readonly toKubernetes: ToKubernetesSettings | undefined;
}

export function syncCatalog(context: SyncContext, { toPraetor, toKubernetes }: CatalogSettings): void {
  const caches: CatalogCaches = {
    services: new IndexedCache({ type: ({ spec }: Service) => spec.type }),
    instances: new ResourceCache({
      source: ({ metadata }) => metadata[SOURCE],
      name: ({ id, data }) => `${id.namespace}/${data.name.toLowerCase()}`,
      node: ({ data }) => data.node.toLowerCase(),
    }),
  };
  // With only the second direction, it needs no right outside that namespace.
  const path = toPraetor ? '/api/v1/services' : `/api/v1/namespaces/${toKubernetes?.namespace}/services`;
  void followObjects(context, path, serviceShape, caches.services);
  void caches.instances.follow(context, CatalogService);
  if (toPraetor) void new ToPraetor(context, caches, toPraetor).start();
  if (toKubernetes) void syncToKubernetes(context, caches, toKubernetes);
}
