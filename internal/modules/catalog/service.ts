import { create } from '@bufbuild/protobuf';
import {
  Service_WeightsSchema,
  type Service as ServiceData,
  ServiceSchema,
} from '../../../gen/praetor/catalog/v1/service_pb.js';
import { defineType, type Resource, type View } from '../../../sdk/authoring.js';
import { canonicalIp } from '../../lib/net/address.js';
import { checkKeyOnNode, keyOnNode, nodeKey, splitKey } from './keys.js';
import { onNode, requireNode } from './node.js';
import { checkService } from './service-rules.js';

export const DEFAULT_WEIGHTS = create(Service_WeightsSchema, { passing: 1, warning: 1 });

/** One instance of a service, on one node. */
export const Service = defineType({
  group: 'catalog',
  version: 'v1',
  kind: 'Service',
  schema: ServiceSchema,
  scope: 'namespace',
  shortNames: ['svc'],
  columns: [
    { name: 'Service', path: 'data.name' },
    { name: 'Address', path: 'data.address' },
    { name: 'Port', path: 'data.port' },
    { name: 'Tags', path: 'data.tags' },
  ],
  allowsFinalizers: false,
  authorizeFirst: true,
  indexes: {
    name: ({ name }) => name.toLowerCase(),
    kind: ({ kind }) => kind || undefined,
    node: ({ node }) => nodeKey(node),
    address: ({ address }) => canonicalIp(address),
    connect({ kind, proxy, connectNative, name }) {
      if (kind === 'connect-proxy') return proxy?.destinationServiceName.toLowerCase();
      return connectNative ? name.toLowerCase() : undefined;
    },
  },
  validateName: checkKeyOnNode,
  mutate: (data, { key, view }) => ({
    ...data,
    node: requireNode(view, data.node || splitKey(key.name).node).data.name,
    id: data.id || splitKey(key.name).id,
    weights: data.weights?.passing || data.weights?.warning ? data.weights : DEFAULT_WEIGHTS,
  }),
  validate(data, { key }) {
    if (keyOnNode(data.node, data.id) !== key.name) throw new Error('its name must be its node and id, as NODE/ID');
    checkService(data);
  },
  authorize({ key, access, data }, authorizer) {
    if (!data) return authorizer.allows(onNode(key.name.split('/')[0] ?? '', access));
    if (access === 'read' && !authorizer.allows(onNode(data.node, access))) return false;
    const may = (name: string): boolean =>
      authorizer.allows({ kind: 'service', namespace: key.namespace, name, access });
    const standsFor = access === 'write' && data.kind === 'connect-proxy' && data.proxy?.destinationServiceName;
    return may(data.name) && (!standsFor || may(standsFor));
  },
});

export function servicesOnNode(view: View, node: string, namespace?: string): Resource<ServiceData>[] {
  return view.list(Service, { namespace, match: { index: 'node', value: nodeKey(node) } });
}
