import { type Check as CheckData, CheckSchema } from '../../../gen/praetor/catalog/v1/check_pb.js';
import { defineType, type ResourceKey } from '../../../sdk/authoring.js';
import { checkKeyOnNode, keyOnNode, splitKey } from './keys.js';
import { requireNode } from './node.js';
import { Service } from './service.js';
import { oneOf } from './service-rules.js';

/** From best to worst. */
export const STATUSES = ['passing', 'warning', 'critical'];

/** The check that says whether a node's agent is a live member of the gossip pool. */
export const SERF_CHECK = 'serfHealth';

/** A node's own checks count for its services in every namespace. */
export const NODE_CHECK_NAMESPACE = 'default';

/** The health of a node, or of one service on it. */
export const Check = defineType({
  group: 'catalog',
  version: 'v1',
  kind: 'Check',
  schema: CheckSchema,
  scope: 'namespace',
  finalizers: false,
  indexes: {
    /** The name of its service's resource, or "NODE/" for a check of the whole node. */
    subject: ({ node, serviceId }) => keyOnNode(node, serviceId),
    service: ({ serviceName }) => serviceName.toLowerCase() || undefined,
    status: ({ status }) => status,
  },
  validateName: checkKeyOnNode,
  mutate(data, { key, view }) {
    const node = requireNode(view, data.node || splitKey(key.name).node).data.name;
    const target = { namespace: key.namespace, name: keyOnNode(node, data.serviceId) };
    const service = data.serviceId === '' ? undefined : view.get(Service, target)?.data;
    if (data.serviceId !== '' && !service)
      throw new Error(`Missing service registration: ServiceID ${JSON.stringify(data.serviceId)} is not on that node`);
    return {
      ...data,
      node,
      id: data.id || splitKey(key.name).id,
      status: data.status || 'critical',
      serviceName: service?.name ?? '',
      serviceTags: service?.tags ?? [],
    };
  },
  validate({ node, id, status, serviceId }, { key }) {
    if (keyOnNode(node, id) !== key.name) throw new Error('its name must be its node and id, as NODE/ID');
    if (serviceId === '' && key.namespace !== NODE_CHECK_NAMESPACE)
      throw new Error(`a check of a whole node belongs in the namespace ${NODE_CHECK_NAMESPACE}`);
    oneOf('Status', status, STATUSES);
  },
  authorize: ({ key, access, data }, authorizer) =>
    authorizer.allows(
      data?.serviceId
        ? { kind: 'service', namespace: key.namespace, name: data.serviceName, access }
        : { kind: 'node', namespace: '', name: data?.node ?? key.name.split('/')[0] ?? '', access },
    ),
});

/** How to list the checks of one service or, given no ID, those of the whole node. */
export function checksOf(
  node: string,
  service?: { readonly id: string; readonly namespace: string },
): { namespace: string; match: { index: 'subject'; value: string } } {
  return {
    namespace: service?.namespace ?? NODE_CHECK_NAMESPACE,
    match: { index: 'subject', value: keyOnNode(node, service?.id) },
  };
}

export function serfCheckOf(node: string): Pick<ResourceKey, 'namespace' | 'name'> {
  return { namespace: NODE_CHECK_NAMESPACE, name: keyOnNode(node, SERF_CHECK) };
}

/** With no checks, it is passing. */
export function worstStatus(checks: readonly Pick<CheckData, 'status'>[]): string {
  let worst = 'passing';
  for (const { status } of checks) {
    if (status === 'critical') return status;
    if (status === 'warning') worst = status;
  }
  return worst;
}
