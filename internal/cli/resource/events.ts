import { timestampMs } from '@bufbuild/protobuf/wkt';
import type { ID } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { type ResourceEvent, ResourceEventSchema } from '../../../gen/praetor/core/v1/resource_event_pb.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { eventsRequest } from '../../resource/service/requests.js';
import type { RemoteTypes } from './remote-types.js';

/** A resource's events, the latest last. With `afterIndex`, only those that have happened since. */
export async function eventsOf(remote: RemoteTypes, id: ID | undefined, afterIndex = 0n): Promise<ResourceEvent[]> {
  if (!remote.hasExtensions) return [];
  const { resources } = await remote.rpcs.list(eventsRequest(id), {});
  return resources
    .filter(({ modifyIndex }) => modifyIndex > afterIndex)
    .sort((a, b) => Number(a.version) - Number(b.version))
    .map(({ data }) => fromBinary(ResourceEventSchema, data?.value ?? new Uint8Array()));
}

export function lastSeenOf({ lastSeen }: ResourceEvent): number {
  return lastSeen ? timestampMs(lastSeen) : 0;
}
