import type { Check } from '../../../gen/praetor/catalog/v1/check_pb.js';
import type { Service } from '../../../gen/praetor/catalog/v1/service_pb.js';
import type { Origin } from '../../config/check-policy.js';
import type { CheckDefinition } from '../../config/local-definitions.js';
import { partsOf, subjectOf } from '../../config/local-keys.js';
import { Listeners } from '../../lib/async/listeners.js';
import { PraetorError, quote } from '../../lib/errors.js';

export interface Result {
  readonly status: string;
  readonly output: string;
}

export interface OwnService {
  readonly namespace: string;
  readonly origin: Origin;
  readonly token: string;
  /** For a sidecar, the key of its service. It is deregistered together with that service. */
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
  /** It was adopted from Consul, which stores no result for its kind, and it has yet to run here. */
  isUnknown?: boolean;
}

/**
 * A service or check was added, changed or removed. 'output' means that only a check's output changed, and 'tags' that
 * a service's tags were copied from the catalog.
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

  /** A check as it should be in the catalog. */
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

function unknown(what: string, key: string): never {
  throw new PraetorError(
    'not_found',
    `Unknown ${what} ID ${quote(partsOf(key).id)}. Ensure that the ID is passed, not the name`,
  );
}
