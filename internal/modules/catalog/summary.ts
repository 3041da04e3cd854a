import { type Service as ServiceData, ServiceSummarySchema } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { defineReaction, defineType, type Resource, type Transaction } from '../../../sdk/authoring.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { Service } from './service.js';

/** The instances that share a name, counted. It lets the list of services be read without reading every instance. */
export const ServiceSummary = defineType({
  group: 'catalog',
  version: 'v1',
  kind: 'ServiceSummary',
  schema: ServiceSummarySchema,
  scope: 'namespace',
  allowsFinalizers: false,
  authorizeFirst: true,
  validateName() {},
  validate: (_, { generic }) => refuseIf(generic),
  validateDelete: (_, { generic }) => refuseIf(generic),
  authorize: ({ key: { namespace, name }, access }, authorizer) =>
    authorizer.allows({ kind: 'service', namespace, name, access }),
});

export const summarise = defineReaction({
  to: Service,
  run(tx, before, after) {
    if (before && after && !isRelabelled(before.data, after.data)) return;
    if (after) count(tx, after, 1);
    if (before) count(tx, before, -1);
  },
});

export function isRelabelled(before: ServiceData, after: ServiceData): boolean {
  return before.name !== after.name || !sameData(before.tags, after.tags);
}

function count(tx: Transaction, { data: { name, tags } }: Resource<ServiceData>, step: 1 | -1): void {
  const summary = tx.get(ServiceSummary, name)?.data;
  const instances = (summary?.instances ?? 0) + step;
  if (instances <= 0) return tx.delete(ServiceSummary, name);
  const counts = new Map(summary?.tags.map(({ tag, instances }) => [tag, instances]));
  for (const tag of new Set(tags)) counts.set(tag, (counts.get(tag) ?? 0) + step);
  const kept = [...counts].filter(([, having]) => having > 0).map(([tag, having]) => ({ tag, instances: having }));
  tx.write(ServiceSummary, { name, data: { instances, tags: kept } });
}

function refuseIf(generic: boolean): void {
  if (generic) throw new Error('the server keeps these: change the instances of catalog.v1.Service instead');
}
