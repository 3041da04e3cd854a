import { lenient, shape } from '../json/shape.js';
import { KubernetesApi } from '../kubernetes/api.js';
import { findCluster } from '../kubernetes/kubeconfig.js';
import { metadataShape } from '../kubernetes/metadata.js';
import { joinHostPort } from '../net/address.js';
import { parseBoolean } from '../text/boolean.js';
import type { Query } from './query.js';

const PORT_ANNOTATION = 'consul.hashicorp.com/auto-join-port';

const { string, integer, list } = shape;
const portShape = lenient({ name: string, containerPort: integer, hostPort: integer });
const podShape = lenient({
  metadata: metadataShape,
  spec: lenient({ containers: list(lenient({ ports: list(portShape) })) }),
  status: lenient({ phase: string, podIP: string, hostIP: string }),
});

/** A pod need not be ready, since a server becomes ready only after it has found the others. */
export async function discoverOnKubernetes(query: Query<'k8s'>, signal: AbortSignal): Promise<string[]> {
  const api = new KubernetesApi(await findCluster({ path: query.kubeconfig, prefersPod: true }), signal);
  const path = query.namespace ? `/api/v1/namespaces/${query.namespace}/pods` : '/api/v1/pods';
  const selectors = { labelSelector: query.label_selector, fieldSelector: query.field_selector };
  const { items } = await api.list(path, selectors, (item) => podShape(item, 'a pod'));
  const usesHost = parseBoolean(query.host_network || 'false');
  return items.flatMap(({ metadata, spec, status }) => {
    const [host, given] = [usesHost ? status.hostIP : status.podIP, metadata.annotations[PORT_ANNOTATION]];
    if (status.phase !== 'Running' || !host) return [];
    if (!given) return [host];
    const named = spec.containers.flatMap(({ ports }) => ports).find(({ name }) => name === given);
    const port = named ? (usesHost && named.hostPort) || named.containerPort : Number(given);
    return Number.isInteger(port) && port > 0 && port < 65_536 ? [joinHostPort(host, port)] : [];
  });
}
