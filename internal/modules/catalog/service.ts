import { create } from '@bufbuild/protobuf';
import { Service_WeightsSchema, ServiceSchema } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { defineType } from '../../../sdk/authoring.js';
import { canonicalIp } from '../../lib/address.js';
import { checkKeyOnNode, keyOnNode, nodeKey, splitKey } from './keys.js';
import { requireNode } from './node.js';
import { checkService } from './service-rules.js';

export const DEFAULT_WEIGHTS = create(Service_WeightsSchema, { passing: 1, warning: 1 });

/** One instance of a service, on one node. */
export const Service = defineType({
  group: 'catalog',
  version: 'v1',
  kind: 'Service',
  schema: ServiceSchema,
  scope: 'namespace',
  finalizers: false,
  indexes: {
    name: ({ name }) => name.toLowerCase(),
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
    if (!data) return authorizer.allows({ kind: 'node', namespace: '', name: key.name.split('/')[0] ?? '', access });
    const may = (name: string): boolean =>
      authorizer.allows({ kind: 'service', namespace: key.namespace, name, access });
    const standsFor = access === 'write' && data.kind === 'connect-proxy' && data.proxy?.destinationServiceName;
    return may(data.name) && (!standsFor || may(standsFor));
  },
});
