// Gives each of Praetor's services an ExternalName Service, which points to its name in Praetor's DNS.
import { startQueue } from '../../../sdk/authoring.js';
import { failureLogger } from '../../lib/async/repeat.js';
import { hasStatus } from '../../lib/kubernetes/api.js';
import { objectKey } from '../../lib/kubernetes/metadata.js';
import { INSTALLATION, type SyncContext } from '../context.js';
import { ANNOTATION } from './instances.js';
import type { CatalogCaches, ToKubernetesSettings } from './objects.js';

const VALID_NAME = /^[a-z]([a-z\d-]{0,61}[a-z\d])?$/;

/** It goes on until the context's signal aborts. */
export async function syncToKubernetes(
  context: SyncContext,
  { services, instances }: CatalogCaches,
  { namespace, prefix, domain, tag }: ToKubernetesSettings,
): Promise<void> {
  const { api, log, installation } = context;
  const from = context.namespaces.destination;
  const path = `/api/v1/namespaces/${namespace}/services`;
  const skip = failureLogger(log, 'warn', 'a service gets no Kubernetes Service');
  const keep = failureLogger(log, 'warn', 'no ExternalName Service is deleted');

  const reconcile = async (name: string): Promise<void> => {
    const own = name.slice(prefix.length);
    // An instance that came from Kubernetes does not count, so nothing goes back there.
    const isWanted =
      name.startsWith(prefix) && instances.find('name', `${from}/${own}`).some(({ data }) => !data.tags.includes(tag));
    const stored = services.get(objectKey({ namespace, name }));
    const isOurs = stored?.spec.type === 'ExternalName' && stored.metadata.annotations[INSTALLATION] === installation;
    const externalName = `${own}.service.${from === 'default' ? '' : `${from}.ns.`}${domain}`;
    if (stored && !isOurs) {
      if (isWanted) skip(`${namespace}/${name} exists, and was not made by this sync`);
    } else if (stored && !isWanted) {
      if (instances.isPartial)
        return keep('the ACLs hide some services: the token needs to read every service and node');
      const { uid, resourceVersion } = stored.metadata;
      await api.call('DELETE', `${path}/${name}`, { body: { preconditions: { uid, resourceVersion } } });
    } else if (stored && stored.spec.externalName !== externalName) {
      const metadata = { resourceVersion: stored.metadata.resourceVersion };
      await api.call('PATCH', `${path}/${name}`, { body: { metadata, spec: { externalName } } });
    } else if (!stored && isWanted) {
      if (!VALID_NAME.test(name)) return skip(`${JSON.stringify(name)} is not a valid name in Kubernetes`);
      const metadata = {
        name,
        labels: { consul: 'true' },
        annotations: { [INSTALLATION]: installation, [`${ANNOTATION}sync`]: 'false' },
      };
      await api.call('POST', path, { body: { metadata, spec: { type: 'ExternalName', externalName } } });
    }
  };

  await Promise.all([services.filled, instances.filled]);
  const enqueue = startQueue(context, {
    // After these answers the cache is about to change, which causes another reconcile.
    reconcile: (name) =>
      reconcile(name).catch((error: unknown) => (hasStatus(error, 409) ? undefined : Promise.reject(error))),
  });
  services.subscribe((before, after) => {
    const { metadata } = after ?? before ?? {};
    if (metadata?.namespace === namespace) enqueue(metadata.name);
  });
  instances.subscribe((...both) => {
    for (const instance of both)
      if (instance?.id.namespace === from && !instance.data.tags.includes(tag))
        enqueue(prefix + instance.data.name.toLowerCase());
  });
  // The ACLs may have stopped hiding something.
  instances.onSnapshot = () => {
    for (const { metadata } of services.find('type', 'ExternalName'))
      if (metadata.namespace === namespace) enqueue(metadata.name);
  };
  log.info({ namespace }, "Praetor's services are synced to Kubernetes");
}
