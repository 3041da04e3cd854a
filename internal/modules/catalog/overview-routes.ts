// Counts for a page that shows everything at once.

import { defineQueryRoute, jsonList, type Reply, type Route, type View } from '../../../sdk/authoring.js';
import type { Steps } from '../../lib/async/steps.js';
import { sorting } from '../../lib/collections/sort.js';
import { Check, isMaintenanceId, NODE_CHECK_NAMESPACE, NODE_MAINTENANCE, worstStatus } from './check.js';
import { keyOnNode, nodeKey } from './keys.js';
import { Node } from './node.js';
import { Service } from './service.js';

type Counts = { Passing: number; Warning: number; Critical: number };

/** `Meta` has each pair that any instance has, as KEY=VALUE. */
type ServiceRow = Counts & { Name: string; Kind: string; Tags: Set<string>; Meta: Set<string>; Maintenance: number };

type NodeRow = Counts & { Node: string; Address: string; Meta: Record<string, string>; Maintenance: string };

const none = (): Counts => ({ Passing: 0, Warning: 0, Critical: 0 });
const FIELDS: Readonly<Record<string, keyof Counts>> = { passing: 'Passing', warning: 'Warning' };

export const overviewRoutes: Route[] = [
  defineQueryRoute({
    path: '/v1/health/services',
    summary: 'List the services, with how many of their instances are in each state',
    ignoresStatus: true,
    query: (view) => ({ steps: countingServices(view) }),
  }),
  defineQueryRoute({
    path: '/v1/health/nodes',
    summary: 'List the nodes, with how many of their checks are in each state',
    ignoresStatus: true,
    query: (view) => ({ steps: countingNodes(view) }),
  }),
];

function* countingServices(view: View): Steps<Reply> {
  const troubles = new Map<string, { id: string; status: string }[]>();
  for (const value of ['warning', 'critical']) {
    yield* view.system.scan(Check, { namespace: '*', match: { index: 'status', value } }, ({ id, data }) => {
      const subject = `${id.namespace} ${keyOnNode(data.node, data.serviceId)}`;
      troubles.set(subject, [...(troubles.get(subject) ?? []), data]);
    });
  }
  const services = new Map<string, ServiceRow>();
  yield* view.scan(Service, {}, ({ id, data }) => {
    const row = services.get(data.name.toLowerCase()) ?? {
      Name: data.name,
      Kind: data.kind,
      Tags: new Set(),
      Meta: new Set(),
      Maintenance: 0,
      ...none(),
    };
    const checks = [`${NODE_CHECK_NAMESPACE} ${keyOnNode(data.node)}`, `${id.namespace} ${id.name}`].flatMap(
      (subject) => troubles.get(subject) ?? [],
    );
    row[FIELDS[worstStatus(checks)] ?? 'Critical']++;
    if (checks.some((check) => isMaintenanceId(check.id))) row.Maintenance++;
    for (const tag of data.tags) row.Tags.add(tag);
    for (const [key, value] of Object.entries(data.meta)) row.Meta.add(`${key}=${value}`);
    services.set(data.name.toLowerCase(), row);
  });
  const sorted = yield* sorting([...services], ([a], [b]) => (a < b ? -1 : 1));
  return { list: jsonList(sorted, ([, row]) => ({ ...row, Tags: [...row.Tags], Meta: [...row.Meta] })) };
}

function* countingNodes(view: View): Steps<Reply> {
  const nodes = new Map<string, NodeRow>();
  yield* view.scan(Node, {}, ({ id, data }) =>
    nodes.set(id.name, { Node: data.name, Address: data.address, Meta: data.meta, Maintenance: '', ...none() }),
  );
  yield* view.scan(Check, { namespace: '*' }, ({ data }) => {
    const row = nodes.get(nodeKey(data.node));
    if (row) row[FIELDS[data.status] ?? 'Critical']++;
    if (row && data.id === NODE_MAINTENANCE) row.Maintenance = data.notes || 'No reason was given.';
  });
  return { list: jsonList([...nodes.values()], (row) => row) };
}
