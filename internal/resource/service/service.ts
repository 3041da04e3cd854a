import type { DescMethod } from '@bufbuild/protobuf';
import { MethodOptions_IdempotencyLevel } from '@bufbuild/protobuf/wkt';
import type * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import type { Call } from '../access.js';
import type { Platform } from '../platform.js';
import type { Registrations } from '../registry.js';
import { listing } from './list.js';
import { listingByOwner, mutateAndValidate, read } from './reads.js';
import { listTypes } from './types.js';
import { watchList } from './watch.js';
import {
  extended,
  patch,
  recordEvent,
  remove,
  runCommand,
  setOwner,
  transact,
  usesExtensions,
  write,
  writeStatus,
} from './writes.js';

/** The largest request that any endpoint of the resource service takes. */
export const MAX_MESSAGE_BYTES = 4 * 2 ** 20;

/** The resource service's RPCs. Each takes a second argument of type `Context`. */
export interface Rpcs<Context> {
  read(request: wire.ReadRequest, context: Context): Promise<wire.ReadResponse>;
  write(request: wire.WriteRequest, context: Context): Promise<wire.WriteResponse>;
  writeStatus(request: wire.WriteStatusRequest, context: Context): Promise<wire.WriteStatusResponse>;
  list(request: wire.ListRequest, context: Context): Promise<wire.ListResponse>;
  listByOwner(request: wire.ListByOwnerRequest, context: Context): Promise<wire.ListByOwnerResponse>;
  delete(request: wire.DeleteRequest, context: Context): Promise<wire.DeleteResponse>;
  mutateAndValidate(request: wire.MutateAndValidateRequest, context: Context): Promise<wire.MutateAndValidateResponse>;
  transact(request: wire.TransactRequest, context: Context): Promise<wire.TransactResponse>;
  runCommand(request: wire.RunCommandRequest, context: Context): Promise<wire.RunCommandResponse>;
  listTypes(request: wire.ListTypesRequest, context: Context): Promise<wire.ListTypesResponse>;
  patch(request: wire.PatchRequest, context: Context): Promise<wire.PatchResponse>;
  setOwner(request: wire.SetOwnerRequest, context: Context): Promise<wire.SetOwnerResponse>;
  recordEvent(request: wire.RecordEventRequest, context: Context): Promise<wire.RecordEventResponse>;
  watchList(
    request: wire.WatchListRequest,
    context: Context & { readonly signal: AbortSignal },
  ): AsyncIterable<wire.WatchEvent>;
}

/** The one implementation behind gRPC, Connect, /api and the embedded client. */
export type ResourceService = Rpcs<Call>;

/** The commands that the service needs in the registry. */
export const serviceRegistrations: Registrations = {
  commands: [
    write,
    writeStatus,
    remove,
    transact,
    runCommand,
    patch,
    setOwner,
    recordEvent,
    ...Object.values(extended),
  ],
};

export function createResourceService(platform: Platform): ResourceService {
  return {
    read: (request, call) => platform.read((view) => read(view, request), call),
    write: (request, call) => platform.run(usesExtensions(request) ? extended.write : write, request, call),
    writeStatus: (request, call) => platform.run(writeStatus, request, call),
    list: (request, call) => platform.readInSlices((view) => listing(platform, view, request, call), call),
    listByOwner: (request, call) => platform.readInSlices((view) => listingByOwner(view, request), call),
    delete: (request, call) => platform.run(usesExtensions(request) ? extended.remove : remove, request, call),
    mutateAndValidate: (request, call) => platform.read((view) => mutateAndValidate(view, request), call),
    transact: (request, call) =>
      platform.run(
        request.operations.some(({ operation }) => usesExtensions(operation.value)) ? extended.transact : transact,
        request,
        call,
      ),
    runCommand: (request, call) => platform.run(runCommand, request, call),
    listTypes: (request, call) => platform.read(() => listTypes(platform.registry, request), call),
    patch: (request, call) => platform.run(patch, request, call),
    setOwner: (request, call) => platform.run(setOwner, request, call),
    recordEvent: (request, call) => platform.run(recordEvent, request, call),
    watchList: (request, call) => watchList(platform, request, call, call.signal),
  };
}

export function isWrite(method: DescMethod): boolean {
  return method.idempotency !== MethodOptions_IdempotencyLevel.NO_SIDE_EFFECTS;
}
