// The reads of the catalog that `praetor/types` offers to other modules.

import type { Check as CheckData } from '../../../gen/praetor/catalog/v1/check_pb.js';
import type { Client, Resource, View } from '../../../sdk/authoring.js';
import { atOnce } from '../../lib/async/steps.js';
import { hasCode } from '../../lib/errors.js';
import { Check, checksOf } from './check.js';
import { hasTag, type ServiceInstance } from './instances.js';
import { keyOnNode, nodeKey } from './keys.js';
import { Node } from './node.js';
import { Service } from './service.js';
import { findingInstances } from './shown-instances.js';

/** Which instances of a service are wanted. */
export interface InstanceOptions {
  /** By default, the caller's. */
  readonly namespace?: string | undefined;
  /** Only those with all of these tags, in any letter case. */
  readonly tags?: readonly string[] | undefined;
  /** Only those whose checks all pass, as with ?passing. */
  readonly passing?: boolean | undefined;
}

/** A service's instances, for a query, a command or a hook. Those that the caller may not read are left out. */
export function serviceInstances(view: View, service: string, options: InstanceOptions = {}): ServiceInstance[] {
  const { namespace = view.namespace, tags = [], passing } = options;
  const all = atOnce(findingInstances(view, { service, namespace, tags }));
  // They are copied, since the caller may change them.
  return (passing ? all.filter(isPassing) : all).map((each) => ({ ...each, checks: [...each.checks] }));
}

/** The same for a controller, in order of node. It takes several reads, so the result is not as of one index. */
export async function listServiceInstances(
  client: Client,
  service: string,
  { namespace, tags = [], passing }: InstanceOptions = {},
): Promise<ServiceInstance[]> {
  const value = service.toLowerCase();
  const [services, checks] = await Promise.all([
    client.list(Service, { namespace, match: { index: 'name', value } }),
    client.list(Check, { namespace, match: { index: 'service', value } }),
  ]);
  const checksByInstance = new Map<string, Resource<CheckData>[]>();
  for (const check of checks) {
    const key = `${check.id.namespace} ${keyOnNode(check.data.node, check.data.serviceId)}`;
    checksByInstance.set(key, [...(checksByInstance.get(key) ?? []), check]);
  }
  const instances: ServiceInstance[] = [];
  for (const each of services.filter(({ data }) => tags.every((tag) => hasTag(data, tag)))) {
    const node = await client
      .read(Node, nodeKey(each.data.node))
      .catch((error: unknown) => (hasCode(error, 'permission_denied') ? undefined : Promise.reject(error)));
    if (!node) continue;
    const own = checksByInstance.get(`${each.id.namespace} ${each.id.name}`) ?? [];
    instances.push({ node, service: each, checks: [...(await client.list(Check, checksOf(node.data.name))), ...own] });
  }
  return passing ? instances.filter(isPassing) : instances;
}

function isPassing({ checks }: ServiceInstance): boolean {
  return checks.every(({ data }) => data.status === 'passing');
}
