import type { Service } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { defineExtensionPoint, param, type View } from '../../../sdk/authoring.js';
import { type Steps, visiting } from '../../lib/async/steps.js';

export type GatewayKind = 'ingress-gateway' | 'terminating-gateway';

interface Named {
  readonly namespace: string;
  readonly name: string;
}

/** What the catalog needs of the mesh. */
export const meshes = defineExtensionPoint<{
  gatewaysFor(view: View, kind: GatewayKind, service: Named): readonly Named[];
  /** A proxy or a gateway, with what the config entries say of it. */
  merged(view: View, service: Service, namespace: string): Service;
}>('catalog.meshes');

export const mergeParams = { 'merge-central-config': param.flag };

interface Held {
  readonly id?: { readonly namespace: string } | undefined;
  readonly data: Service;
}

export function mergedService<T extends Held>(view: View, service: T): T {
  const [mesh] = view.extensions(meshes);
  if (!mesh || service.data.kind === '') return service;
  return { ...service, data: mesh.merged(view.system, service.data, service.id?.namespace ?? view.namespace) };
}

export function* mergingIf<T extends { readonly service: Held }>(
  isWanted: boolean,
  view: View,
  instances: T[],
): Steps<T[]> {
  if (!isWanted) return instances;
  const merged: T[] = [];
  yield* visiting(instances, 64, (each) => merged.push({ ...each, service: mergedService(view, each.service) }));
  return merged;
}
