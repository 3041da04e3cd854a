import { type Check as CheckData, CheckSchema } from '../../../gen/praetor/catalog/v1/check_pb.js';
import { defineType, type Resource, type ResourceKey, type View } from '../../../sdk/authoring.js';
import { checkKeyOnNode, keyOnNode, splitKey } from './keys.js';
import { onNode, requireNode } from './node.js';
import { Service, servicesOnNode } from './service.js';
import { oneOf } from './service-rules.js';

/** From best to worst. */
export const STATUSES = ['passing', 'warning', 'critical'];

/** The check that says whether a node's agent is a live member of the gossip pool. */
export const SERF_CHECK = 'serfHealth';
export const NODE_MAINTENANCE = '_node_maintenance';
/** The service's ID follows. */
export const SERVICE_MAINTENANCE = '_service_maintenance:';

export function isMaintenanceId(id: string): boolean {
  return id.toLowerCase() === NODE_MAINTENANCE || id.toLowerCase().startsWith(SERVICE_MAINTENANCE);
}

/** A node's own checks count for its services in every namespace. */
export const NODE_CHECK_NAMESPACE = 'default';

/** The health of a node, or of one service on it. */
export const Check = defineType({
  group: 'catalog',
  version: 'v1',
  kind: 'Check',
  schema: CheckSchema,
  scope: 'namespace',
  columns: [
    { name: 'Service', path: 'data.service_name' },
    { name: 'Status', path: 'data.status' },
  ],
  allowsFinalizers: false,
  usesQuotaReserve: ({ id }, previous) => previous !== undefined || isMaintenanceId(id),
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
  authorize({ key, access, data }, authorizer) {
    const mayOnNode = (): boolean => authorizer.allows(onNode(data?.node ?? key.name.split('/')[0] ?? '', access));
    if (!data?.serviceId) return mayOnNode();
    const onService = { kind: 'service', namespace: key.namespace, name: data.serviceName, access };
    return authorizer.allows(onService) && (access === 'write' || mayOnNode());
  },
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

/** The node's own checks, and those of its services in the view's namespace. */
export function checksOnNode(view: View, node: string, namespace = view.namespace): Resource<CheckData>[] {
  const prefix = keyOnNode(node);
  if (namespace === NODE_CHECK_NAMESPACE) return view.list(Check, { namespace, prefix });
  if (namespace !== '*') return [...view.list(Check, checksOf(node)), ...view.list(Check, { namespace, prefix })];
  const used = new Set([NODE_CHECK_NAMESPACE, ...servicesOnNode(view.system, node, '*').map(({ id }) => id.namespace)]);
  return [...used].flatMap((each) => view.list(Check, { namespace: each, prefix }));
}
