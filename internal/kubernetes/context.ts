import type { ControllerContext } from '../../sdk/authoring.js';
import { Namespace } from '../../sdk/types.js';
import { hasCode } from '../lib/errors.js';
import type { KubernetesApi } from '../lib/kubernetes/api.js';

/** Praetor's API group in Kubernetes, and the prefix of its labels and annotations. */
export const GROUP = 'praetor.internal';
export const CONSUL_GROUP = 'consul.hashicorp.com';

/** In a resource's metadata: the Kubernetes object that it comes from, as "CLUSTER/RESOURCE/NAMESPACE/NAME". */
export const SOURCE = `${GROUP}/source`;

/** Consul's own annotation for this is accepted too. */
export const ADOPT = `${GROUP}/adopt`;

export function asksToAdopt(annotations: Readonly<Record<string, string>>): boolean {
  return [ADOPT, `${CONSUL_GROUP}/migrate-entry`].some((name) => annotations[name] === 'true');
}

/** Which of Praetor's namespaces a Kubernetes namespace stands for. */
export interface NamespaceMapping {
  readonly destination: string;
  /** If it is set, each is mirrored into the one of its own name, after this prefix. */
  readonly mirrorPrefix: string | undefined;
}

/** What every part of the sync has, for as long as this replica leads. */
export interface SyncContext extends ControllerContext {
  readonly api: KubernetesApi;
  /** Tells this Kubernetes cluster from others that sync with the same Praetor. */
  readonly clusterId: string;
  readonly namespaces: NamespaceMapping;
}

export function namespaceFor({ namespaces: { destination, mirrorPrefix } }: SyncContext, own: string): string {
  return mirrorPrefix === undefined ? destination : mirrorPrefix + own;
}

/** Creates a mirrored namespace if it is absent. */
export async function ensureNamespace({ client, namespaces }: SyncContext, name: string): Promise<void> {
  if (namespaces.mirrorPrefix === undefined || ['', 'default'].includes(name) || (await client.read(Namespace, name)))
    return;
  const data = { description: 'Mirrored from Kubernetes', meta: { 'external-source': 'kubernetes' } };
  await client.write(Namespace, { name, version: 0, data }).catch(unlessConflict);
}

export function unlessConflict(error: unknown): void {
  if (!hasCode(error, 'aborted')) throw error;
}
