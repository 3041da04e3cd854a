// Service and node identities, and templated policies: the usual rules of a service or an agent, with no policy to write.

import type { NodeIdentity, Role } from '../../../gen/praetor/acl/v1/acl_pb.js';
import { quote } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { converted, shape } from '../../lib/json/shape.js';
import { echoed } from '../catalog/index.js';
import { checkTemplate, isIdentityName, templateRules } from './templates.js';

type Identities = Pick<Role, 'serviceIdentities' | 'nodeIdentities' | 'templatedPolicies'>;

/** Removes duplicates. A service that is listed twice applies in the datacenters of both entries. */
export function mergedIdentities({ serviceIdentities, nodeIdentities, templatedPolicies }: Identities): Identities {
  const nodes = new Map<string, NodeIdentity>(
    nodeIdentities.map((each) => [`${each.nodeName} ${each.datacenter}`, each]),
  );
  return {
    serviceIdentities: merged(serviceIdentities, ({ serviceName }) => serviceName),
    nodeIdentities: inOrder(nodes),
    templatedPolicies: merged(templatedPolicies, ({ templateName, name }) => `${templateName} ${name}`),
  };
}

function merged<T extends { datacenters: string[] }>(all: readonly T[], keyOf: (each: T) => string): T[] {
  const byKey = new Map<string, T>();
  for (const each of all) {
    const lists = [each.datacenters, byKey.get(keyOf(each))?.datacenters ?? each.datacenters];
    const datacenters = lists.some(({ length }) => length === 0) ? [] : [...new Set(lists.flat())].sort();
    byKey.set(keyOf(each), { ...each, datacenters });
  }
  return inOrder(byKey);
}

function inOrder<T>(byKey: Map<string, T>): T[] {
  return [...byKey].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, each]) => each);
}

export function checkIdentities(
  { serviceIdentities, nodeIdentities, templatedPolicies }: Identities,
  namespace: string,
): void {
  for (const { templateName, name } of templatedPolicies) checkTemplate(templateName, name, namespace);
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
  { serviceIdentities, nodeIdentities, templatedPolicies }: Identities,
  datacenter: string,
): { label: string; rules: string }[] {
  const rule = (kind: string, name: string, policy: string): string => `${kind} "${name}" { policy = "${policy}" }\n`;
  const readServices = rule('service_prefix', '', 'read');
  const services = serviceIdentities.filter(({ datacenters }) => countsIn(datacenters, datacenter));
  const nodes = nodeIdentities.filter((each) => countsIn([each.datacenter], datacenter));
  return [
    ...services.map(({ serviceName: name }) => ({
      label: `service identity ${name}`,
      rules: templateRules('builtin/service', name),
    })),
    ...nodes.map(({ nodeName: name }) => ({
      label: `node identity ${name}`,
      rules: `${rule('node', name, 'write')}namespace_prefix "" { ${readServices} }`,
    })),
    ...templatedPolicies
      .filter(({ datacenters }) => countsIn(datacenters, datacenter))
      .map(({ templateName, name }) => ({
        label: `templated policy ${templateName} ${name}`.trim(),
        rules: templateRules(templateName, name),
      })),
  ];
}

export function countsIn(datacenters: readonly string[], datacenter: string): boolean {
  return datacenters.length === 0 || datacenters.some((each) => each.toLowerCase() === datacenter);
}

const { string, list, object } = shape;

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
  TemplatedPolicies: list(
    converted(
      object({
        TemplateID: echoed,
        TemplateName: string,
        TemplateVariables: object({ Name: string }),
        Datacenters: list(string),
      }),
      (given) => ({
        templateName: given.TemplateName,
        name: given.TemplateVariables.Name,
        datacenters: given.Datacenters,
      }),
    ),
  ),
};

export function identitiesJson({ serviceIdentities, nodeIdentities, templatedPolicies }: Identities): JsonObject {
  const unlessEmpty = <T>(items: T[]): T[] | undefined => (items.length > 0 ? items : undefined);
  return {
    ServiceIdentities: unlessEmpty(
      serviceIdentities.map((each) => ({ ServiceName: each.serviceName, Datacenters: unlessEmpty(each.datacenters) })),
    ),
    NodeIdentities: unlessEmpty(
      nodeIdentities.map((each) => ({ NodeName: each.nodeName, Datacenter: each.datacenter })),
    ),
    TemplatedPolicies: unlessEmpty(
      templatedPolicies.map(({ templateName, name, datacenters }) => ({
        TemplateName: templateName,
        TemplateVariables: name ? { Name: name } : undefined,
        Datacenters: unlessEmpty(datacenters),
      })),
    ),
  };
}
