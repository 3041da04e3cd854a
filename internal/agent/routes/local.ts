// What the routes about an agent's own services and checks share.
import type { Check } from '../../../gen/praetor/catalog/v1/check_pb.js';
import type { Reply } from '../../gateway/reply.js';
import type { RouteRequest } from '../../gateway/route.js';
import { withDeadline } from '../../lib/clock.js';
import { invalid } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { checkJson } from '../../modules/catalog/index.js';
import type { Permission } from '../../resource/access.js';
import { refusalOf } from '../checks/check-run.js';
import type { Host } from '../host.js';
import type { CheckDefinition } from '../local/definitions.js';
import type { OwnCheck } from '../local/local-state.js';

/** With the servers out of reach, a change is answered all the same, and reaches the catalog later. */
const SYNC_PATIENCE_MS = 1000;

/** Answers a change once the catalog has it, so that its maker can read it back there. */
export async function published({ antiEntropy }: Host, { signal }: RouteRequest): Promise<Reply> {
  await withDeadline(SYNC_PATIENCE_MS, signal, (deadline) => {
    const timeIsUp = new Promise((done) =>
      deadline.aborted ? done(undefined) : deadline.addEventListener('abort', done),
    );
    return antiEntropy.isCutOff ? Promise.resolve() : Promise.race([antiEntropy.flush(), timeIsUp]);
  });
  return {};
}

export function servicePermission(name: string, access: Permission['access']): Permission {
  return { kind: 'service', namespace: 'default', name, access };
}

/** A check goes by its service, or else by the node. */
export function checkPermission(
  { state }: Host,
  { serviceId }: Pick<Check, 'serviceId'>,
  access: Permission['access'],
): Permission {
  return serviceId
    ? servicePermission(state.service(serviceId).current.name, access)
    : { kind: 'node', namespace: '', name: state.node, access };
}

/** Refuses a check that the caller may not register, and has it written to the catalog with the caller's token. */
export function admitted(host: Host, request: RouteRequest, definition: CheckDefinition): CheckDefinition {
  const refusal = refusalOf({ definition, origin: 'api' }, host.config.checks.scripts);
  if (refusal) throw invalid(refusal);
  const replaced = host.state.checks.get(definition.check.id);
  if (replaced) request.demand(checkPermission(host, replaced.definition.check, 'write'));
  return { ...definition, token: request.call.caller.token };
}

export function ownCheckJson({ state }: Host, check: OwnCheck): JsonObject {
  return checkJson({ data: state.published(check), createIndex: 0, modifyIndex: 0 });
}
