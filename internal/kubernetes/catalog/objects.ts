// What catalog sync reads of Kubernetes' objects, and its settings.
import type { CatalogService } from '../../../sdk/types.js';
import type { IndexedCache } from '../../lib/collections/indexed-cache.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { metadataShape } from '../../lib/kubernetes/metadata.js';
import type { ResourceCache } from '../resource-cache.js';

const { string, integer, boolean, list, optional } = shape;

export const serviceShape = lenient({
  metadata: metadataShape,
  spec: lenient({
    type: string,
    externalName: string,
    externalIPs: list(string),
    ports: list(lenient({ name: string, port: integer, nodePort: integer })),
  }),
  status: lenient({ loadBalancer: lenient({ ingress: list(lenient({ ip: string, hostname: string })) }) }),
});

export const sliceShape = lenient({
  metadata: metadataShape,
  ports: list(lenient({ name: string, port: integer })),
  endpoints: list(
    lenient({
      addresses: list(string),
      conditions: lenient({ ready: optional(boolean) }),
      nodeName: string,
      targetRef: lenient({ kind: string, name: string }),
    }),
  ),
});

export const nodeShape = lenient({
  metadata: metadataShape,
  status: lenient({ addresses: list(lenient({ type: string, address: string })) }),
});

export type Service = ReturnType<typeof serviceShape>;
export type EndpointSlice = ReturnType<typeof sliceShape>;
export type Node = ReturnType<typeof nodeShape>;

/** What both directions read. */
export interface CatalogCaches {
  readonly services: IndexedCache<Service, 'type'>;
  readonly instances: ResourceCache<typeof CatalogService.schema, 'source' | 'name' | 'node'>;
}

/** For each setting, the kinds of a node's address that a NodePort may be registered at, the best first. */
export const NODE_ADDRESS_TYPES = {
  ExternalFirst: ['ExternalIP', 'InternalIP'],
  ExternalOnly: ['ExternalIP'],
  InternalOnly: ['InternalIP'],
} as const;

export interface ToPraetorSettings {
  /** The node that all instances are registered on. */
  readonly nodeName: string;
  /** Every instance gets it. */
  readonly tag: string;
  readonly prefix: string;
  readonly addsNamespaceSuffix: boolean;
  /** For a Service without the annotation service-sync. */
  readonly syncsByDefault: boolean;
  readonly syncsClusterIps: boolean;
  readonly nodePorts: keyof typeof NODE_ADDRESS_TYPES;
  readonly allowedNamespaces: readonly string[];
  readonly deniedNamespaces: readonly string[];
}

export interface ToKubernetesSettings {
  /** The Kubernetes namespace of the ExternalName Services. */
  readonly namespace: string;
  readonly prefix: string;
  /** Of Praetor's DNS. */
  readonly domain: string;
  /** Instances that have it came from Kubernetes. */
  readonly tag: string;
}
