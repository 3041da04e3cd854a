// The keys under which an agent holds its own services and checks.
import { NODE_MAINTENANCE, SERVICE_MAINTENANCE } from '../modules/catalog/index.js';
import { DEFAULT } from '../resource/naming.js';
import type { CheckDefinition, ServiceDefinition } from './local-definitions.js';

/** The unique key of one of an agent's services or checks. */
export function localKey(namespace: string, id: string): string {
  return `${namespace || DEFAULT}/${id}`;
}

export function partsOf(key: string): { namespace: string; id: string } {
  const slash = key.indexOf('/');
  return { namespace: key.slice(0, slash), id: key.slice(slash + 1) };
}

export function keyOfService({ namespace, service }: ServiceDefinition): string {
  return localKey(namespace, service.id);
}

export function keyOfCheck({ namespace, check }: CheckDefinition): string {
  return localKey(namespace, check.id);
}

/** The key of its service, or nothing for a check of the whole node. */
export function subjectOf({ namespace, check }: CheckDefinition): string {
  return check.serviceId && localKey(namespace, check.serviceId);
}

/** The key of a service's maintenance check or, with no service, of the node's. */
export function maintenanceKey(serviceKey = ''): string {
  const { namespace, id } = partsOf(serviceKey);
  return serviceKey ? localKey(namespace, SERVICE_MAINTENANCE + id) : localKey(DEFAULT, NODE_MAINTENANCE);
}
