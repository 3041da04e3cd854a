import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import type { Client } from '../resource/client.js';
import type { ResourceType } from '../resource/contracts.js';
import { FINALIZERS, finalizersOf } from '../resource/finalizers.js';
import type { Resource } from '../storage/resource.js';

/**
 * Adds or removes one finalizer, and resolves to the resource as it then is. It fails if the resource has changed
 * since it was read. Removing the last finalizer of a deleted resource completes the deletion.
 */
export async function setFinalizer<S extends DescMessage>(
  client: Client,
  type: ResourceType<S>,
  resource: Resource<MessageShape<S>>,
  name: string,
  held: boolean,
): Promise<Resource<MessageShape<S>>> {
  const present = finalizersOf(resource.metadata);
  if (present.includes(name) === held) return resource;
  const wanted = held ? [...present, name] : present.filter((each) => each !== name);
  const { [FINALIZERS]: _, ...rest } = resource.metadata;
  const metadata = wanted.length > 0 ? { ...rest, [FINALIZERS]: wanted.join(' ') } : rest;
  const { id, version, owner } = resource;
  const data = resource.data as MessageShape<S>;
  return await client.write(type, { ...id, version, owner, metadata, data });
}
