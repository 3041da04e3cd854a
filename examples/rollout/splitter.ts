import { create, fromJsonString, type MessageShape, toJsonString } from '@bufbuild/protobuf';
import type { ReconcileContext, Resource } from 'praetor';
import { ServiceSplitter } from 'praetor/types';
import type { RolloutStatus, RolloutStatusSchema } from './gen/deploy/v1/rollout_pb.js';
import type { RolloutSchema } from './gen/deploy/v2/rollout_pb.js';

export type Context = ReconcileContext<typeof RolloutSchema, typeof RolloutStatusSchema>;
type Splitter = Resource<MessageShape<typeof ServiceSplitter.schema>>;

export function readSplitter({ resource: { id, data }, client }: Context): Promise<Splitter | undefined> {
  return client.read(ServiceSplitter, { namespace: id.namespace, name: data.service });
}

/** Resolves to the service's splitter, with the rollout as its owner. It makes one if there is none. */
export async function ownSplitter(context: Context): Promise<Splitter> {
  const { resource, client, recordEvent } = context;
  const [{ id }, name, found] = [resource, resource.data.service, await readSplitter(context)];
  if (!found) {
    const data = create(ServiceSplitter.schema, { name, splits: [{ service: name, weight: 100 }] });
    return await client.write(ServiceSplitter, { namespace: id.namespace, name, version: 0, owner: id, data });
  }
  if (found.owner?.uid === id.uid) return found;
  if (found.owner) throw new Error(`the service-splitter of ${name} belongs to ${found.owner.name}`);
  const adopted = await client.setOwner(ServiceSplitter, { ...found.id, version: found.version }, id);
  await recordEvent({ reason: 'Adopted', message: `took over the service-splitter of ${name}` });
  return adopted;
}

export function splitterJson({ data }: Splitter): string {
  return toJsonString(ServiceSplitter.schema, data);
}

/** Gives the canary its weight. The former splits share the rest as they did before. */
export async function split(
  { client }: Context,
  { id, version, owner, metadata }: Splitter,
  { formerSplitter, canary, weight }: RolloutStatus,
): Promise<void> {
  const former = fromJsonString(ServiceSplitter.schema, formerSplitter);
  const others = former.splits
    .filter(({ service }) => service !== canary)
    .map((each) => ({ ...each, weight: Math.round(each.weight * (100 - weight)) / 100 }))
    .filter((each) => each.weight > 0);
  const rest = others.reduce((left, each) => left - each.weight, 100);
  const splits = weight === 0 ? former.splits : [...others, { service: canary, weight: rest }];
  await client.write(ServiceSplitter, {
    ...id,
    version,
    owner,
    metadata,
    data: { name: former.name, meta: former.meta, splits },
  });
}
