import { create, type MessageInitShape } from '@bufbuild/protobuf';
import {
  type ExecuteRequest,
  ExecuteRequestSchema,
  ExecuteResponseSchema,
  type PreparedQuery_Service,
  PreparedQuerySchema,
  type PreparedQuery as QueryData,
} from '../../../gen/praetor/query/v1/query_pb.js';
import { defineQuery, type Resource, type View } from '../../../sdk/authoring.js';
import { atOnce, type Steps } from '../../lib/async/steps.js';
import { invalid } from '../../lib/errors.js';
import {
  distancesFrom,
  findingInstances,
  hasMeta,
  hasTag,
  type Instance,
  messagesOf,
  nodeKey,
  nodesAt,
  sortingByDistance,
  worstStatus,
} from '../catalog/index.js';
import { named, PreparedQuery } from './prepared-query.js';
import { filledIn } from './template.js';

export const executeQuery = defineQuery({
  name: 'query.execute',
  input: ExecuteRequestSchema,
  output: ExecuteResponseSchema,
  run: (view, request) => atOnce(executing(view, request)),
  steps: executing,
});

function* executing(
  view: View,
  { query: text, near: askedNear, connect, agent, clientAddress, wanted: given }: ExecuteRequest,
): Steps<MessageInitShape<typeof ExecuteResponseSchema>> {
  // Executing a query needs no permission to read the query, only to read its results.
  const {
    service: wanted,
    dnsTtl,
    token,
  } = given ? create(PreparedQuerySchema, { service: given }) : (resolve(view.system, text)?.data ?? {});
  if (!wanted) return { found: false };
  const near = askedNear || wanted.near;
  const origin =
    near === '_ip' ? (nodesAt(view.system, clientAddress)[0] ?? '') : near.replace(/^_agent$/, () => agent);
  const all = yield* findingInstances(token ? view.withToken(token) : view, {
    service: wanted.service,
    namespace: wanted.namespace,
    connect: connect || wanted.connect,
    nodeMeta: Object.entries(wanted.nodeMeta),
  });
  const found = all.filter((instance) => qualifies(instance, wanted));
  const sorted = yield* sortingByDistance(view, origin, found, ({ node }) => node.data.name);
  // Whatever the coordinates say, nothing is nearer to a node than the node itself.
  const own = new Set(sorted.filter(({ node }) => nodeKey(node.data.name) === nodeKey(origin)));
  const instances = [...own, ...sorted.filter((instance) => !own.has(instance))];
  const ordered = distancesFrom(view, origin) ? instances.length : own.size;
  const mayFailOver =
    instances.length === 0 &&
    wanted.failoverNearestN + wanted.failoverDatacenters.length + wanted.failoverTargets.length > 0;
  return {
    found: true,
    service: wanted.service,
    instances: yield* messagesOf(instances),
    ordered,
    dnsTtl,
    mayFailOver,
  };
}

/** The query with this ID or name, or else the template with the longest name that this one starts with, filled in. */
export function resolve(view: View, text: string): Resource<QueryData> | undefined {
  const lowerCase = text.toLowerCase();
  const byId = view.get(PreparedQuery, lowerCase);
  if (byId?.data.template) throw invalid('a template is run by a name that it matches, not by its ID');
  const query =
    byId ??
    named(view, text) ??
    view
      .list(PreparedQuery, { match: { index: 'kind', value: 'template' } })
      .filter(({ data }) => lowerCase.startsWith(data.name.toLowerCase()))
      .sort((a, b) => b.data.name.length - a.data.name.length)[0];
  return query && { ...query, data: filledIn(query.data, text) };
}

function qualifies({ service, checks }: Instance, wanted: PreparedQuery_Service): boolean {
  const status = worstStatus(checks.map(({ data }) => data).filter(({ id }) => !wanted.ignoreCheckIds.includes(id)));
  return (
    (wanted.onlyPassing ? status === 'passing' : status !== 'critical') &&
    wanted.tags.every((tag) =>
      tag.startsWith('!') ? !hasTag(service.data, tag.slice(1)) : hasTag(service.data, tag),
    ) &&
    hasMeta(service.data, Object.entries(wanted.serviceMeta))
  );
}
