import { create } from '@bufbuild/protobuf';
import { LocalCheckSchema } from '../../../gen/praetor/agent/v1/local_pb.js';
import { type CheckDefinition, checkDefinitionShape } from '../../config/local-definitions.js';
import { localKey, maintenanceKey, partsOf, subjectOf } from '../../config/local-keys.js';
import { type CoreRequest, defineCoreRoute } from '../../gateway/core-route.js';
import { param } from '../../gateway/params.js';
import type { Reply } from '../../gateway/reply.js';
import type { Route } from '../../gateway/route.js';
import { invalid } from '../../lib/errors.js';
import { filtered } from '../../lib/filter/selectors.js';
import { shape } from '../../lib/json/shape.js';
import { parseBoolean } from '../../lib/text/boolean.js';
import { filters, oneOf, required, STATUSES } from '../../modules/catalog/index.js';
import type { Host } from '../host.js';
import type { Result } from '../local/local-state.js';
import { admitted, checkKeyFor, isShown, ownCheckJson, published, subjectPermission } from './local.js';

const updateShape = shape.object({ Status: shape.string, Output: shape.string });

const maintenanceParams = {
  enable(text: string | undefined): boolean {
    if (text === undefined) throw invalid('Missing value for ?enable');
    return parseBoolean(text);
  },
  reason: param.string,
};

export function checkRoutes(host: Host): Route[] {
  const { state } = host;
  const report = async (request: CoreRequest, id: string, result: Result): Promise<Reply> => {
    const guard = await request.guard();
    const key = checkKeyFor(host, guard, id);
    guard.demand(subjectPermission(host, subjectOf(state.check(key).definition), 'write'));
    await host.registrar.report(key, result);
    return await published(host, request);
  };
  const reportRoute = (verb: 'pass' | 'warn' | 'fail', status: string): Route =>
    defineCoreRoute({
      method: 'PUT',
      path: `/v1/agent/check/${verb}/*id`,
      summary: `Report a TTL check as ${status}`,
      params: { note: param.string },
      handle: (request, { id, note = '' }) => report(request, id, { status, output: note }),
    });
  const maintain = async (
    request: CoreRequest,
    serviceId: string,
    enable: boolean,
    reason: string | undefined,
  ): Promise<Reply> => {
    const guard = await request.guard();
    const key = serviceId && localKey(guard.namespace, serviceId);
    guard.demand(subjectPermission(host, key, 'write'));
    if (enable) await host.registrar.addCheck(maintenanceCheck(key, reason, request.call.caller.token), true);
    else await host.registrar.removeCheck(maintenanceKey(key));
    return await published(host, request);
  };
  return [
    defineCoreRoute({
      method: 'GET',
      path: '/v1/agent/checks',
      summary: "This agent's own checks, by ID",
      params: { filter: filters.check },
      async handle(request, { filter }) {
        const guard = await request.guard();
        const inView = [...state.checks.values()].filter(
          ({ definition }) => !subjectOf(definition) || isShown(guard, definition.namespace),
        );
        const checks = guard.readable(inView, ({ definition }) =>
          subjectPermission(host, subjectOf(definition), 'read'),
        );
        const rows = filtered(
          checks.map((check) => ownCheckJson(host, check)),
          filter,
        );
        return { json: Object.fromEntries(rows.map((row) => [row.CheckID, row])) };
      },
    }),
    defineCoreRoute({
      method: 'PUT',
      path: '/v1/agent/check/register',
      summary: 'Register a check with this agent',
      async handle(request) {
        const given = request.json(checkDefinitionShape);
        const guard = await request.guard();
        const definition = { ...given, namespace: given.namespace || guard.namespace };
        if (subjectOf(definition) && !state.services.has(subjectOf(definition)))
          throw invalid(`ServiceID ${JSON.stringify(given.check.serviceId)} is not registered with this agent`);
        guard.demand(subjectPermission(host, subjectOf(definition), 'write'));
        await host.registrar.addCheck(admitted(host, request, guard, definition));
        return await published(host, request);
      },
    }),
    defineCoreRoute({
      method: 'PUT',
      path: '/v1/agent/check/deregister/*id',
      summary: 'Remove one',
      async handle(request, { id }) {
        const guard = await request.guard();
        const key = checkKeyFor(host, guard, id);
        if (!state.checks.has(key) && !host.config.acl.isEnabled) return {};
        guard.demand(subjectPermission(host, subjectOf(state.check(key).definition), 'write'));
        await host.registrar.removeCheck(key);
        return await published(host, request);
      },
    }),
    reportRoute('pass', 'passing'),
    reportRoute('warn', 'warning'),
    reportRoute('fail', 'critical'),
    defineCoreRoute({
      method: 'PUT',
      path: '/v1/agent/check/update/*id',
      summary: 'Report a TTL check, with its status and output in the body',
      handle(request, { id }) {
        const { Status, Output } = request.json(updateShape);
        oneOf('Status', Status, STATUSES);
        return report(request, id, { status: Status, output: Output });
      },
    }),
    defineCoreRoute({
      method: 'PUT',
      path: '/v1/agent/service/maintenance/*id',
      summary: 'Take a service out of use, or put it back',
      params: maintenanceParams,
      handle: (request, { id, enable, reason }) => maintain(request, required('service ID', id), enable, reason),
    }),
    defineCoreRoute({
      method: 'PUT',
      path: '/v1/agent/maintenance',
      summary: 'The same for the whole node',
      params: maintenanceParams,
      handle: (request, { enable, reason }) => maintain(request, '', enable, reason),
    }),
  ];
}

/** A check that nothing runs, and so stays critical. */
function maintenanceCheck(serviceKey: string, reason: string | undefined, token: string): CheckDefinition {
  const { namespace, id } = partsOf(maintenanceKey(serviceKey));
  const serviceId = partsOf(serviceKey).id;
  const subject = serviceId ? 'Service' : 'Node';
  const notes = reason || `This ${subject.toLowerCase()} is in maintenance. No reason was given.`;
  const check = {
    id,
    name: `${subject} Maintenance Mode`,
    notes,
    serviceId,
    status: 'critical',
    type: 'maintenance',
  };
  return create(LocalCheckSchema, { check, probe: {}, token, namespace }) as CheckDefinition;
}
