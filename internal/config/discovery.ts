// The settings for an agent's own services, checks and watches.

import { boolean, durationOrZero, integer, one, type Values, type Warn } from '../lib/config/setting.js';
import { invalid, quote } from '../lib/errors.js';
import { SERVER_SERVICE } from '../modules/catalog/index.js';
import { type CheckConfig, refusalOf } from './check-policy.js';
import { definitions } from './definitions.js';
import type { Definitions } from './local-definitions.js';
import { configuredCheckShape, serviceDefinitionShape } from './local-definitions.js';
import { keyOfCheck, keyOfService, partsOf } from './local-keys.js';
import { watchShape } from './watch-plan.js';

export const discoverySettings = {
  service: definitions(serviceDefinitionShape),
  services: definitions(serviceDefinitionShape),
  check: definitions(configuredCheckShape),
  checks: definitions(configuredCheckShape),
  watches: definitions(watchShape),
  enable_script_checks: one(boolean, false),
  enable_local_script_checks: one(boolean, false),
  check_output_max_size: one(integer(1, 2 ** 20), 4096),
  check_update_interval: one(durationOrZero, 300_000),
  discard_check_output: one(boolean, false),
};

type Given = Values<typeof discoverySettings>;

export function checksOf(given: Given): CheckConfig & { readonly outputDelayMs: number } {
  const localOnly = given.enable_local_script_checks ? 'file' : 'none';
  return {
    scripts: given.enable_script_checks ? 'any' : localOnly,
    maxOutputBytes: given.check_output_max_size,
    discardsOutput: given.discard_check_output,
    outputDelayMs: given.check_update_interval,
  };
}

export function definitionsOf(given: Given, isServer: boolean, warn: Warn): Definitions {
  const services = [...given.service, ...given.services];
  const checks = [...given.check, ...given.checks];
  const allChecks = [...services.flatMap((each) => [...each.checks, ...(each.sidecar?.checks ?? [])]), ...checks];
  for (const definition of allChecks) {
    const refusal = refusalOf({ definition, origin: 'file' }, checksOf(given).scripts);
    if (refusal) throw invalid(`the check ${quote(definition.check.id)}: ${refusal}`);
  }
  for (const { service } of services) checkNotReserved(service.id, isServer);
  return {
    services: lastOfEach('service', services, keyOfService, warn),
    checks: lastOfEach('check', checks, keyOfCheck, warn),
  };
}

export function checkNotReserved(serviceId: string, isServer: boolean): void {
  if (isServer && serviceId.toLowerCase() === SERVER_SERVICE)
    throw invalid(`on a server, the service ID ${quote(SERVER_SERVICE)} is the server's own: choose another`);
}

function lastOfEach<T>(what: string, all: readonly T[], idOf: (each: T) => string, warn: Warn): T[] {
  const byId = new Map<string, T>();
  for (const each of all) {
    if (byId.has(idOf(each)))
      warn(`the ${what} ${quote(partsOf(idOf(each)).id)} is defined twice, and only the last counts: give each an id`);
    byId.set(idOf(each), each);
  }
  return [...byId.values()];
}
