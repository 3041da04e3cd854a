import type { Check } from '../../../gen/praetor/catalog/v1/check_pb.js';
import type { Service } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { PraetorError, quote } from '../../lib/errors.js';
import { Listeners } from '../../lib/listeners.js';
import { NODE_MAINTENANCE, SERVICE_MAINTENANCE } from '../../modules/catalog/index.js';
import { DEFAULT } from '../../resource/naming.js';
import type { CheckDefinition, ServiceDefinition } from './definitions.js';

/** Whether it came from the configuration, or over HTTP. */
export type Origin = 'file' | 'api';

export interface Result {
  readonly status: string;
  readonly output: string;
}

export interface OwnService {
  readonly namespace: string;
  readonly origin: Origin;
  readonly token: string;
  /** The key of the service whose sidecar it was registered as, and with which it goes. */
  readonly parent: string | undefined;
  /** As it was registered. */
  readonly defined: Service;
  /** With the catalog's tags, if those override its own. */
  current: Service;
}

export interface OwnCheck {
  readonly origin: Origin;
  readonly definition: CheckDefinition;
  result: Result;
}

/**
 * Something was added, changed or removed. 'output' is a check whose status is as it was, and 'tags' came from the
 * catalog.
 */
export interface LocalChange {
  readonly kind: 'service' | 'tags' | 'check' | 'output';
  readonly key: string;
}

/** The services and checks of this agent, by their keys. The registrar changes them; others read and listen. */
export class LocalState {
  readonly services = new Map<string, OwnService>();
  readonly checks = new Map<string, OwnCheck>();
  readonly changes = new Listeners<LocalChange>();

  constructor(readonly node: string) {}

  service(key: string): OwnService {
    return this.services.get(key) ?? unknown('service', key);
  }

  check(key: string): OwnCheck {
    return this.checks.get(key) ?? unknown('check', key);
  }

  /** The checks of a service or, with no key, those of the whole node. */
  checksOf(serviceKey = ''): OwnCheck[] {
    return [...this.checks.values()].filter(({ definition }) => subjectOf(definition) === serviceKey);
  }

  /** A check as the catalog is to have it. */
  published({ definition, result }: OwnCheck): Check {
    const service = this.services.get(subjectOf(definition))?.current;
    return {
      ...definition.check,
      ...result,
      node: this.node,
      serviceName: service?.name ?? '',
      serviceTags: service?.tags ?? [],
    };
  }
}

/** What tells one of an agent's services, or one of its checks, from all others. */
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

function unknown(what: string, key: string): never {
  throw new PraetorError(
    'not_found',
    `Unknown ${what} ID ${quote(partsOf(key).id)}. Ensure that the ID is passed, not the name`,
  );
}
