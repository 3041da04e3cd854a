import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { DeregistrationSchema, RegistrationSchema } from '../../../gen/praetor/catalog/v1/calls_pb.js';
import type { Check as CheckData } from '../../../gen/praetor/catalog/v1/check_pb.js';
import type { Node as NodeData } from '../../../gen/praetor/catalog/v1/node_pb.js';
import type { Service as ServiceData } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { defineCommand, type Resource, type ResourceType, type Transaction } from '../../../sdk/authoring.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { invalid, PraetorError, quote } from '../../lib/errors.js';
import { Check, NODE_CHECK_NAMESPACE } from './check.js';
import { keyOnNode, nodeKey } from './keys.js';
import { Node, nodeWithId, onNode } from './node.js';
import { Service } from './service.js';
import { checkName } from './service-rules.js';

export const register = defineCommand({
  name: 'catalog.register',
  input: RegistrationSchema,
  output: EmptySchema,
  auditSubjects: ({ node, service, checks, namespace }) =>
    named(
      node?.name,
      namespace,
      service?.id,
      checks.map(({ id }) => id),
    ),
  run(tx, { node, skipNodeUpdate, service, checks, namespace }) {
    if (!node?.name) throw invalid('Must provide node: Node is required');
    if (node.address === '' && !skipNodeUpdate) throw invalid('Must provide Address if SkipNodeUpdate is not set');
    const stored = tx.system.get(Node, nodeKey(node.name));
    // An unchanged node needs no permission, so a service's own token is enough to register the service.
    if (!stored || !(skipNodeUpdate || sameData(stored.data, node))) putNode(tx, node);
    if (service) putService(tx, { ...service, node: node.name }, namespace);
    for (const check of checks) {
      if (check.node !== '' && nodeKey(check.node) !== nodeKey(node.name))
        throw invalid(`the Node of the check ${quote(check.id)} is not ${quote(node.name)}`);
      putCheck(tx, { ...check, node: node.name }, namespace);
    }
    return {};
  },
});

export const deregister = defineCommand({
  name: 'catalog.deregister',
  input: DeregistrationSchema,
  output: EmptySchema,
  auditSubjects: ({ node, namespace, serviceId, checkId }) =>
    named(node, namespace, serviceId, checkId ? [checkId] : []),
  run(tx, { node, serviceId, checkId, namespace }) {
    if (node === '') throw invalid('Must provide node: Node is required');
    const stored = tx.system.get(Node, nodeKey(node));
    // Whoever may write the node may remove anything from it.
    const remover = tx.allows(onNode(stored?.data.name ?? node, 'write')) ? tx.system : tx;
    const remove = (type: ResourceType, id: string): void => {
      const found = tx.system.get(type, { namespace, name: keyOnNode(node, id) });
      if (found) remover.delete(type, found.id);
      else if (remover === tx) throw new PraetorError('not_found', `Unknown ${type.kind.toLowerCase()} ${quote(id)}`);
    };
    if (serviceId) remove(Service, serviceId);
    else if (checkId) remove(Check, checkId);
    else remover.delete(Node, nodeKey(node));
    return {};
  },
});

function named(node = '', namespace: string, serviceId: string | undefined, checkIds: readonly string[]): string[] {
  const given = [
    ['Namespace', namespace],
    ['Node', node],
    ['Service', serviceId],
    ...checkIds.map((id) => ['Check', id]),
  ];
  return given.flatMap(([what, name]) => (name ? `${what}:${name}` : []));
}

/** A known ID under a new name is a renamed machine. Its agent registers its services again. */
export function putNode(tx: Transaction, data: NodeData): Resource<NodeData> {
  const name = nodeKey(data.name);
  const former = nodeWithId(tx.system, data.id);
  if (former && former.id.name !== name) tx.delete(Node, former.id);
  return tx.write(Node, { name, data });
}

export function putService(tx: Transaction, data: ServiceData, namespace: string): Resource<ServiceData> {
  checkName('the name of a service', data.name);
  return tx.write(Service, { namespace, name: keyOnNode(data.node, data.id), data });
}

export function putCheck(tx: Transaction, data: CheckData, namespace: string): Resource<CheckData> {
  checkName('the CheckID or Name of a check', data.id);
  const name = keyOnNode(data.node, data.id);
  return tx.write(Check, { namespace: data.serviceId ? namespace : NODE_CHECK_NAMESPACE, name, data });
}
