import { create } from '@bufbuild/protobuf';
import { LRUCache } from 'lru-cache';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import type { Steps } from '../../lib/async/steps.js';
import { PraetorError } from '../../lib/errors.js';
import { share } from '../../lib/protobuf/messages.js';
import type { Resource } from '../../storage/resource.js';
import { bytesOfResource } from '../../storage/size.js';
import { admitData, checkNamespace } from '../admission/write.js';
import type { ResourceType } from '../contracts.js';
import { checkLiveMetadata, isDeleting } from '../finalizers.js';
import { checkLabels } from '../labels.js';
import { describeKey } from '../naming.js';
import type { StateView } from '../view.js';
import { parseId, parseWrite, required } from './requests.js';
import { idToWire, packStored, resourceToWire } from './wire.js';

/** A resource never changes, and one that was redacted or converted is a copy. So its response can be used again. */
const recentReads = new LRUCache<Resource, { type: ResourceType; response: wire.ReadResponse }>({
  maxSize: 8 * 2 ** 20,
});

export function read(view: StateView, request: wire.ReadRequest): wire.ReadResponse {
  const [type, id] = parseId(view, request.id, 'id');
  const resource = view.get(type, id);
  if (!resource) throw new PraetorError('not_found', `${describeKey(id)} does not exist${id.uid && ' with that uid'}`);
  const known = recentReads.get(resource);
  if (known?.type === type) return known.response;
  const response = share(create(wire.ReadResponseSchema, { resource: resourceToWire(resource, type) }));
  recentReads.set(resource, { type, response }, { size: 3 * bytesOfResource(resource) });
  return response;
}

export function* listingByOwner(view: StateView, request: wire.ListByOwnerRequest): Steps<wire.ListByOwnerResponse> {
  const [, owner] = parseId(view, request.owner, 'owner');
  required(owner.uid, 'owner.uid');
  const resources: wire.Resource[] = [];
  yield* view.walkingOwned(
    owner,
    (owned) => resources.push(resourceToWire(owned, view.source.registry.type(owned.id.type))) > 0,
  );
  return create(wire.ListByOwnerResponseSchema, { resources });
}

export function mutateAndValidate(
  view: StateView,
  request: wire.MutateAndValidateRequest,
): wire.MutateAndValidateResponse {
  const [type, write] = parseWrite(view, request.resource);
  const { located, data } = admitData(view, type, write);
  const { key, before } = located;
  checkLabels(write.labels ?? {});
  checkNamespace(view, key.namespace);
  if (!before || !isDeleting(before)) checkLiveMetadata(type, write.metadata ?? {});
  // The result is redacted, because a mutate hook may have copied a secret from the stored resource.
  const shown = before ? view.viewer.checker.redact(type, { ...before, data }).data : data;
  const id = idToWire({ ...key, uid: write.uid });
  const resource = { ...required(request.resource, 'resource'), id, data: packStored(type, shown) };
  return create(wire.MutateAndValidateResponseSchema, { resource });
}
