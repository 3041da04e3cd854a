import type { Check } from '../../../gen/praetor/catalog/v1/check_pb.js';
import type { Service } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { PraetorError, quote } from '../../lib/errors.js';
import { Listeners } from '../../lib/listeners.js';
import type { CheckDefinition } from './definitions.js';

export const NODE_MAINTENANCE = '_node_maintenance';

/** Whether it came from the configuration, or over HTTP. */
export type Origin = 'file' | 'api';

export interface Result {
  readonly status: string;
  readonly output: string;
}

export interface OwnService {
  readonly origin: Origin;
  readonly token: string;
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

/** Something was added, changed or removed. 'output' is a check whose status is as it was, and 'tags' came from the catalog. */
export interface LocalChange {
  readonly kind: 'service' | 'tags' | 'check' | 'output';
  readonly id: string;
}

/** The services and checks of this agent, by ID. The registrar changes them; others read and listen. */
export class LocalState {
  readonly services = new Map<string, OwnService>();
  readonly checks = new Map<string, OwnCheck>();
  readonly changes = new Listeners<LocalChange>();

  constructor(readonly node: string) {}

  service(id: string): OwnService {
    const found = this.services.get(id);
    if (!found)
      throw new PraetorError(
        'not_found',
        `Unknown service ID ${quote(id)}. Ensure that the ID is passed, not the name`,
      );
    return found;
  }

  check(id: string): OwnCheck {
    const found = this.checks.get(id);
    if (!found)
      throw new PraetorError('not_found', `Unknown check ID ${quote(id)}. Ensure that the ID is passed, not the name`);
    return found;
  }

  /** With no ID, those of the whole node. */
  checksOf(serviceId = ''): OwnCheck[] {
    return [...this.checks.values()].filter(({ definition }) => definition.check.serviceId === serviceId);
  }

  /** A check as the catalog is to have it. */
  published({ definition: { check }, result }: OwnCheck): Check {
    const service = this.services.get(check.serviceId)?.current;
    return { ...check, ...result, node: this.node, serviceName: service?.name ?? '', serviceTags: service?.tags ?? [] };
  }
}

export function maintenanceId(serviceId: string): string {
  return serviceId === '' ? NODE_MAINTENANCE : `_service_maintenance:${serviceId}`;
}
