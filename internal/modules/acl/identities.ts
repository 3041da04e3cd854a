// Service and node identities: the usual rules of a service or an agent, with no policy to write.
import type { NodeIdentity, Role, ServiceIdentity } from '../../../gen/praetor/acl/v1/acl_pb.js';
import { quote } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { converted, type Shape, shape } from '../../lib/json/shape.js';

type Identities = Pick<Role, 'serviceIdentities' | 'nodeIdentities'>;

export function isIdentityName(name: string): boolean {
  return /^[a-z\d]([a-z\d_-]{0,254}[a-z\d])?$/.test(name);
}

/** Removes duplicates. A service that is listed twice applies in the datacenters of both entries. */
export function mergedIdentities({ serviceIdentities, nodeIdentities }: Identities): Identities {
  const services = new Map<string, ServiceIdentity>();
  for (const each of serviceIdentities) {
    const lists = [each.datacenters, services.get(each.serviceName)?.datacenters ?? each.datacenters];
    const datacenters = lists.some(({ length }) => length === 0) ? [] : [...new Set(lists.flat())].sort();
    services.set(each.serviceName, { ...each, datacenters });
  }
  const nodes = new Map<string, NodeIdentity>(
    nodeIdentities.map((each) => [`${each.nodeName} ${each.datacenter}`, each]),
  );
  const inOrder = <T>(map: Map<string, T>): T[] =>
    [...map].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, each]) => each);
  return { serviceIdentities: inOrder(services), nodeIdentities: inOrder(nodes) };
}

export function checkIdentities({ serviceIdentities, nodeIdentities }: Identities, namespace: string): void {
  const names = [...serviceIdentities.map((each) => each.serviceName), ...nodeIdentities.map((each) => each.nodeName)];
  const faulty = names.find((name) => !isIdentityName(name));
  if (faulty !== undefined)
    throw new Error(
      `the identity ${quote(faulty)} must be 1 to 256 lower-case letters, digits, and inner hyphens and underscores`,
    );
  if (nodeIdentities.some(({ datacenter }) => datacenter === '')) throw new Error('a node identity needs a Datacenter');
  if (nodeIdentities.length > 0 && namespace !== 'default')
    throw new Error('only the default namespace has node identities');
}

/** The rules of the identities that apply in this datacenter. Their names are validated, so they need no escaping. */
export function identityRules(
  { serviceIdentities, nodeIdentities }: Identities,
  datacenter: string,
): { label: string; rules: string }[] {
  const rule = (kind: string, name: string, policy: string): string => `${kind} "${name}" { policy = "${policy}" }\n`;
  const readServices = rule('service_prefix', '', 'read');
  const services = serviceIdentities.filter(({ datacenters }) => countsIn(datacenters, datacenter));
  const nodes = nodeIdentities.filter((each) => countsIn([each.datacenter], datacenter));
  return [
    ...services.map(({ serviceName: name }) => ({
      label: `service identity ${name}`,
      rules:
        rule('service', name, 'write') +
        rule('service', `${name}-sidecar-proxy`, 'write') +
        readServices +
        rule('node_prefix', '', 'read'),
    })),
    ...nodes.map(({ nodeName: name }) => ({
      label: `node identity ${name}`,
      rules: `${rule('node', name, 'write')}namespace_prefix "" { ${readServices} }`,
    })),
  ];
}

export function countsIn(datacenters: readonly string[], datacenter: string): boolean {
  return datacenters.length === 0 || datacenters.some((each) => each.toLowerCase() === datacenter);
}

const { string, list, object } = shape;

/** A current client sends an empty list. */
const noTemplatedPolicies: Shape<void> = (value, path) => {
  if (list(() => {})(value, path).length > 0) throw new Error(`${path}: Praetor has no templated policies`);
};

export const identityFields = {
  ServiceIdentities: list(
    converted(object({ ServiceName: string, Datacenters: list(string) }), (given) => ({
      serviceName: given.ServiceName,
      datacenters: given.Datacenters,
    })),
  ),
  NodeIdentities: list(
    converted(object({ NodeName: string, Datacenter: string }), (given) => ({
      nodeName: given.NodeName,
      datacenter: given.Datacenter,
    })),
  ),
  TemplatedPolicies: noTemplatedPolicies,
};

export function identitiesJson({ serviceIdentities, nodeIdentities }: Identities): JsonObject {
  const unlessEmpty = <T>(items: T[]): T[] | undefined => (items.length > 0 ? items : undefined);
  return {
    ServiceIdentities: unlessEmpty(
      serviceIdentities.map((each) => ({ ServiceName: each.serviceName, Datacenters: unlessEmpty(each.datacenters) })),
    ),
    NodeIdentities: unlessEmpty(
      nodeIdentities.map((each) => ({ NodeName: each.nodeName, Datacenter: each.datacenter })),
    ),
  };
}
