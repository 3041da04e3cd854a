// Handles damaged files in services/, checks/ or check-results/.
//
// A file is named by a hash of its key. So the key of a damaged file cannot be read from it, but a key that is known
// from elsewhere can be tested against its name.

import { create } from '@bufbuild/protobuf';
import { CheckResultSchema, LocalCheckSchema } from '../../../gen/praetor/agent/v1/local_pb.js';
import type { CheckDefinition, Definitions, ServiceDefinition } from '../../config/local-definitions.js';
import { keyOfCheck, keyOfService, localKey, maintenanceKey, partsOf, subjectOf } from '../../config/local-keys.js';
import { quote } from '../../lib/errors.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { isMaintenanceId } from '../../modules/catalog/index.js';
import type { LocalStore } from './local-store.js';

/** The IDs "service:ID:1" and so on are tried up to this number. */
const MAX_NUMBERED_CHECKS = 32;

/**
 * Makes the store, and what was found in it, consistent again after damaged files have been set aside. Resolves to
 * those of the configured definitions that can be used.
 */
export async function recover(
  store: LocalStore,
  configured: Definitions,
  now: Date,
  log: Logger,
): Promise<Definitions> {
  for (const folder of [store.services, store.checks, store.results]) await folder.removeUnfinished();
  const inFiles = configured.services.flatMap((each) => (each.sidecar ? [each, each.sidecar] : [each]));
  const keysInFiles = new Set(inFiles.map(keyOfService));
  const isLost = (key: string): boolean =>
    store.services.wasSetAside(key) && !store.found.services.has(key) && !keysInFiles.has(key);

  await dropDependants(store, isLost, log);
  if (store.checks.hasDamage) await holdCritical(store, [...store.found.services.values(), ...inFiles], log);
  const checks = [...store.found.checks.values(), ...configured.checks, ...inFiles.flatMap((each) => each.checks)];
  // With no result, a check would start in the Status of its definition, which may be "passing".
  for (const id of checks.map(keyOfCheck).filter((key) => store.results.isDamaged(key))) {
    const result = create(CheckResultSchema, { id, status: 'critical', time: now.getTime() });
    await store.results.put(id, result);
    store.found.results.set(id, result);
  }

  // A configured check for an unknown service stops the start, which is right for a mistake but not for a lost file.
  const stranded = configured.checks.filter((each) => isLost(subjectOf(each)));
  for (const { check } of stranded)
    log.error(
      { check: check.id, service: check.serviceId },
      `the configured check ${quote(check.id)} does not run, because the file of its service ${quote(check.serviceId)} was damaged: register the service again, and then reload`,
    );
  return { ...configured, checks: configured.checks.filter((each) => !stranded.includes(each)) };
}

/** A lost service's sidecar and checks go with it, as they do when it is deregistered. */
async function dropDependants(store: LocalStore, isLost: (key: string) => boolean, log: Logger): Promise<void> {
  const { services, checks } = store.found;
  const report = (kind: string, key: string, lost: string): void => {
    const [{ id }, { id: service, namespace }] = [partsOf(key), partsOf(lost)];
    log.error(
      { [kind]: id, service, namespace },
      `the ${kind} ${quote(id)} is dropped, because the file of the service ${quote(service)} was damaged: register both again`,
    );
  };
  const parentsOfDropped = new Map<string, string>();
  for (const [key, { namespace, parent }] of services) {
    if (!parent || !isLost(localKey(namespace, parent))) continue;
    await store.services.remove(key);
    services.delete(key);
    parentsOfDropped.set(key, localKey(namespace, parent));
    report('sidecar', key, localKey(namespace, parent));
  }
  for (const [key, definition] of checks) {
    const service = parentsOfDropped.get(subjectOf(definition)) ?? subjectOf(definition);
    if (!isLost(service)) continue;
    await store.checks.remove(key);
    checks.delete(key);
    report('check', key, service);
  }
}

/**
 * A service that has lost a check would look healthy. So if the check's ID identifies its service, a critical
 * placeholder takes that ID until a registration replaces it.
 */
async function holdCritical(store: LocalStore, services: readonly ServiceDefinition[], log: Logger): Promise<void> {
  for (const owner of [undefined, ...services]) {
    const keys = owner ? defaultCheckKeys(owner) : [maintenanceKey()];
    for (const key of keys.filter((each) => store.checks.isDamaged(each))) {
      const placeholder = placeholderFor(key, owner);
      // The lost check's last result may be "passing", and must not become the placeholder's.
      await store.results.remove(key);
      store.found.results.delete(key);
      await store.checks.put(key, placeholder);
      store.found.checks.set(key, placeholder);
      const { id, serviceId, notes } = placeholder.check;
      const subject = owner ? `the service ${quote(serviceId)}` : 'this node';
      log.error({ check: id, service: serviceId }, `${subject} is held critical by the check ${quote(id)}. ${notes}`);
    }
  }
}

function defaultCheckKeys(owner: ServiceDefinition): string[] {
  const plain = localKey(owner.namespace, `service:${owner.service.id}`);
  const numbered = Array.from({ length: MAX_NUMBERED_CHECKS }, (_, position) => `${plain}:${position + 1}`);
  return [maintenanceKey(keyOfService(owner)), plain, ...numbered];
}

function placeholderFor(key: string, owner: ServiceDefinition | undefined): CheckDefinition {
  const { id, namespace } = partsOf(key);
  const wording = isMaintenanceId(id)
    ? {
        type: 'maintenance',
        name: owner ? 'Service Maintenance Mode' : 'Node Maintenance Mode',
        notes: 'The reason for this maintenance was lost with a damaged file. End the maintenance as usual',
      }
    : { name: 'Lost check', notes: 'Its definition was lost with a damaged file: register it again, or deregister it' };
  const check = { id, serviceId: owner?.service.id, status: 'critical', ...wording };
  return create(LocalCheckSchema, { check, probe: {}, token: owner?.token, namespace }) as CheckDefinition;
}
