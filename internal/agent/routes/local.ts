import { once } from 'node:events';
import { refusalOf } from '../../config/check-policy.js';
import type { CheckDefinition } from '../../config/local-definitions.js';
import { keyOfCheck, localKey, subjectOf } from '../../config/local-keys.js';
import type { CoreRequest, Guard } from '../../gateway/core-route.js';
import type { Reply } from '../../gateway/reply.js';
import { invalid } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { withDeadline } from '../../lib/time/clock.js';
import { checkJson, isMaintenanceId, onNode, required } from '../../modules/catalog/index.js';
import type { Permission } from '../../resource/access.js';
import { DEFAULT, WILDCARD } from '../../resource/naming.js';
import type { Host } from '../host.js';
import type { OwnCheck } from '../local/local-state.js';

/** How long a change waits for the catalog. If the servers are unreachable it is answered anyway, and synced later. */
const SYNC_TIMEOUT_MS = 1000;

/** Answers a change once the catalog has it, so that the caller can read it back from there. */
export async function published({ antiEntropy }: Host, { signal }: CoreRequest): Promise<Reply> {
  if (antiEntropy.isCutOff) return {};
  await withDeadline(SYNC_TIMEOUT_MS, signal, async (deadline) => {
    const flushed = antiEntropy.flush();
    if (!deadline.aborted) await Promise.race([flushed, once(deadline, 'abort')]);
  });
  return {};
}

export function servicePermission(namespace: string, name: string, access: Permission['access']): Permission {
  return { kind: 'service', namespace, name, access };
}

/**
 * The permission for a service, given its key, or for the node, given none. A check uses that of its service or node.
 */
export function subjectPermission({ state }: Host, serviceKey: string, access: Permission['access']): Permission {
  if (serviceKey === '') return onNode(state.node, access);
  const { namespace, current } = state.service(serviceKey);
  return servicePermission(namespace, current.name, access);
}

/** The key of the check that a request means by an ID. The node's own checks are seen from every namespace. */
export function checkKeyFor({ state }: Host, { namespace }: Guard, id: string): string {
  const own = localKey(namespace, required('check ID', id));
  const ofNode = localKey(DEFAULT, id);
  return !state.checks.has(own) && state.checks.get(ofNode)?.definition.check.serviceId === '' ? ofNode : own;
}

export function isShown({ namespace: wanted }: Guard, namespace: string): boolean {
  return wanted === WILDCARD || wanted === (namespace || DEFAULT);
}

/**
 * Throws unless the caller may register the check. Returns it with the caller's token, which is used to write it to the
 * catalog.
 */
export function admitted(host: Host, request: CoreRequest, guard: Guard, definition: CheckDefinition): CheckDefinition {
  const refusal = refusalOf({ definition, origin: 'api' }, host.config.checks.scripts);
  if (refusal) throw invalid(refusal);
  if (isMaintenanceId(definition.check.id)) throw invalid('that check ID is reserved for maintenance mode');
  const replaced = host.state.checks.get(keyOfCheck(definition));
  if (replaced) guard.demand(subjectPermission(host, subjectOf(replaced.definition), 'write'));
  // An alias to a local service reveals that service's health without any check by the servers, so the caller must be
  // allowed to read it.
  const { aliasNode, aliasService } = definition.probe;
  const aliased = localKey(definition.namespace, aliasService);
  if (!aliasNode && host.state.services.has(aliased)) guard.demand(subjectPermission(host, aliased, 'read'));
  return { ...definition, token: request.call.caller.token };
}

export function ownCheckJson({ state }: Host, check: OwnCheck): JsonObject {
  return checkJson({ id: check.definition, data: state.published(check), createIndex: 0, modifyIndex: 0 });
}
