import type { ControllerContext } from '../../sdk/authoring.js';
import { Namespace } from '../../sdk/types.js';
import { hasCode } from '../lib/errors.js';
import type { KubernetesApi } from '../lib/kubernetes/api.js';

/** Praetor's API group in Kubernetes, and the prefix of its labels and annotations. */
export const GROUP = 'praetor.internal';
export const CONSUL_GROUP = 'consul.hashicorp.com';

/** In a resource's metadata: the Kubernetes object that it comes from, as "CLUSTER/RESOURCE/NAMESPACE/NAME". */
export const SOURCE = `${GROUP}/source`;

/** On a CRD or a Service: the Praetor whose sync has made it. Two of them would otherwise undo each other's work. */
export const INSTALLATION = `${GROUP}/installation`;

export const ADOPT = `${GROUP}/adopt`;
/** Consul's own annotation for this is accepted too. */
export const ADOPTIONS = [ADOPT, `${CONSUL_GROUP}/migrate-entry`];

export function asksToAdopt(annotations: Readonly<Record<string, string>>): boolean {
  return ADOPTIONS.some((name) => annotations[name] === 'true');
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
  /** Tells this Praetor from others that sync with the same Kubernetes cluster. */
  readonly installation: string;
  readonly namespaces: NamespaceMapping;
}

export function namespaceFor({ namespaces: { destination, mirrorPrefix } }: SyncContext, own: string): string {
  return mirrorPrefix === undefined ? destination : mirrorPrefix + own;
}

/** Creates a namespace if it is absent. If the token may not see it, the write that follows will tell. */
export async function ensureNamespace({ client }: SyncContext, name: string): Promise<void> {
  if (['', 'default'].includes(name)) return;
  const isThere = await client
    .read(Namespace, name)
    .catch((error: unknown) => hasCode(error, 'permission_denied') || Promise.reject(error));
  if (isThere) return;
  const data = { description: 'Created for Kubernetes', meta: { 'external-source': 'kubernetes' } };
  await client.write(Namespace, { name, version: 0, data }).catch(unlessConflict);
}

export function unlessConflict(error: unknown): void {
  if (!hasCode(error, 'aborted')) throw error;
}
