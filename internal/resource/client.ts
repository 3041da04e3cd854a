import { create, type DescMessage, type MessageShape } from '@bufbuild/protobuf';
import { type Any, AnySchema } from '@bufbuild/protobuf/wkt';
import * as wire from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { hasCode, orInvalid } from '../lib/errors.js';
import { type Json, stringifyJson } from '../lib/json/exact.js';
import type { Resource, ResourceId } from '../storage/resource.js';
import type {
  ConditionInput,
  DeletePolicy,
  ListOptions,
  ResourceType,
  Target,
  VersionedTarget,
  WriteInput,
} from './contracts.js';
import type { Rpcs } from './service/service.js';
import { DELETE_POLICIES, idToWire, pack, resourceFromWire, typeToWire } from './service/wire.js';
import type { WatchEvent, WatchOptions } from './watch-events.js';

const PAGE_SIZE = 1000;

/** Collects the operations of `client.transact`. */
export interface Operations {
  write<S extends DescMessage>(type: ResourceType<S>, input: WriteInput<S>): void;
  delete(type: ResourceType | string, target: VersionedTarget): void;
}

/** A JSON merge patch: objects are merged, null removes a value, and a list is replaced whole. */
export interface Patch {
  /** In protobuf JSON, as /api shows it. */
  readonly data?: Json;
  readonly metadata?: Readonly<Record<string, string | null>>;
  readonly labels?: Readonly<Record<string, string | null>>;
}

/** Something that has happened to a resource. A repeat of one only raises its count. */
export interface EventInput {
  /** One word for programs, such as "RolledBack". */
  readonly reason: string;
  readonly message?: string | undefined;
  readonly warning?: boolean | undefined;
  readonly source?: string | undefined;
  /** How often it has happened since it was last recorded. */
  readonly count?: number | undefined;
}

/** A typed client of the resource service. It works the same inside a server and across a network. */
export interface Client {
  /** Resolves to undefined if there is no such resource. */
  read<S extends DescMessage>(type: ResourceType<S>, target: Target): Promise<Resource<MessageShape<S>> | undefined>;
  /** All resources that match, read at one index. `filter` is in Consul's filter language, and `labelSelector` in Kubernetes' syntax. */
  list<S extends DescMessage, Index extends string>(
    type: ResourceType<S, Index>,
    options?: ListOptions<NoInfer<Index>> & { readonly filter?: string; readonly labelSelector?: string },
  ): Promise<Resource<MessageShape<S>>[]>;
  /** The resources that `owner` owns. They may be of any type, so their data is returned as a protobuf `Any`. */
  listByOwner(owner: ResourceId): Promise<Resource<Any>[]>;
  /** Creates or replaces the whole resource: metadata that is left out is removed, and an owner must be repeated. */
  write<S extends DescMessage>(type: ResourceType<S>, input: WriteInput<S>): Promise<Resource<MessageShape<S>>>;
  /** Changes some fields, and leaves the others as they are at that moment. So it needs no retry. */
  patch<S extends DescMessage>(
    type: ResourceType<S>,
    target: VersionedTarget,
    patch: Patch,
    options?: { readonly fieldManager?: string },
  ): Promise<Resource<MessageShape<S>>>;
  /** Gives a resource an owner, another one, or none. */
  setOwner<S extends DescMessage>(
    type: ResourceType<S>,
    target: VersionedTarget,
    owner: ResourceId | undefined,
  ): Promise<Resource<MessageShape<S>>>;
  /** Records a `ResourceEvent`. In a controller, the context's `recordEvent` is simpler, and never throws. */
  recordEvent(about: ResourceId, event: EventInput): Promise<void>;
  /** Replaces one key of a resource's status, as observed at that resource's generation. `data` is the type's status message, packed. */
  writeStatus(resource: Resource, key: string, conditions: readonly ConditionInput[], data?: Any): Promise<void>;
  /** Deleting a resource that does not exist succeeds. The type may be given by its ID. */
  delete(
    type: ResourceType | string,
    target: VersionedTarget,
    options?: { readonly policy?: DeletePolicy },
  ): Promise<void>;
  /** Commits the operations that `build` lists at one index: all of them, or none. */
  transact(build: (operations: Operations) => void): Promise<void>;
  /** The current resources, one 'end-of-snapshot', then every change in order. It ends when the signal aborts. */
  watch<S extends DescMessage>(type: ResourceType<S>, options?: WatchOptions): AsyncIterable<WatchEvent<S>>;
}

const NEVER = new AbortController().signal;

/** Creates a client over any transport. Once `lifetime` aborts, its calls fail and its watches end. */
export function clientOver<Context extends object>(
  rpcs: Rpcs<Context>,
  given: Context,
  lifetime: AbortSignal = NEVER,
): Client {
  const context = (): Context => {
    lifetime.throwIfAborted();
    return given;
  };
  return {
    async read(type, target) {
      try {
        const { resource } = await rpcs.read(create(wire.ReadRequestSchema, { id: idOf(type, target) }), context());
        return resourceFromWire(resource, type.schema);
      } catch (error) {
        if (hasCode(error, 'not_found')) return undefined;
        throw error;
      }
    },
    async list(type, options = {}) {
      const request = {
        ...selectionOf(type, options),
        filter: options.filter,
        labelSelector: options.labelSelector,
        match: options.match,
        pageSize: PAGE_SIZE,
      };
      const resources = [];
      let pageToken = '';
      do {
        const page = await rpcs.list(create(wire.ListRequestSchema, { ...request, pageToken }), context());
        resources.push(...page.resources.map((resource) => resourceFromWire(resource, type.schema)));
        pageToken = page.nextPageToken;
      } while (pageToken);
      return resources;
    },
    async listByOwner(owner) {
      const { resources } = await rpcs.listByOwner(
        create(wire.ListByOwnerRequestSchema, { owner: idToWire(owner) }),
        context(),
      );
      return resources.map((resource) => resourceFromWire(resource, AnySchema));
    },
    async write(type, input) {
      return resourceFromWire((await rpcs.write(writeRequest(type, input), context())).resource, type.schema);
    },
    async patch(type, target, patch, { fieldManager } = {}) {
      const request = {
        id: idOf(type, target),
        version: versionOf(target),
        mergePatch: stringifyJson({ ...patch }),
        fieldManager,
      };
      return resourceFromWire(
        (await rpcs.patch(create(wire.PatchRequestSchema, request), context())).resource,
        type.schema,
      );
    },
    async setOwner(type, target, owner) {
      const request = { id: idOf(type, target), version: versionOf(target), owner: owner && idToWire(owner) };
      return resourceFromWire(
        (await rpcs.setOwner(create(wire.SetOwnerRequestSchema, request), context())).resource,
        type.schema,
      );
    },
    async recordEvent(about, event) {
      await rpcs.recordEvent(create(wire.RecordEventRequestSchema, { ...event, id: idToWire(about) }), context());
    },
    async writeStatus({ id, generation }, key, conditions, data) {
      const status = { observedGeneration: generation, conditions: [...conditions], data };
      await rpcs.writeStatus(create(wire.WriteStatusRequestSchema, { id: idToWire(id), key, status }), context());
    },
    async delete(type, target, { policy = 'background' } = {}) {
      await rpcs.delete({ ...deleteRequest(type, target), policy: DELETE_POLICIES.indexOf(policy) }, context());
    },
    async transact(build) {
      const request = create(wire.TransactRequestSchema);
      const add = (operation: wire.TransactRequest_Operation['operation']): void => {
        request.operations.push(create(wire.TransactRequest_OperationSchema, { operation }));
      };
      build({
        write: (type, input) => add({ case: 'write', value: writeRequest(type, input) }),
        delete: (type, target) => add({ case: 'delete', value: deleteRequest(type, target) }),
      });
      await rpcs.transact(request, context());
    },
    async *watch(type, options = {}) {
      const signal = options.signal ? AbortSignal.any([lifetime, options.signal]) : lifetime;
      const { labelSelector, filter, onHidden } = options;
      const afterIndex = BigInt(options.afterIndex ?? 0);
      const request = create(wire.WatchListRequestSchema, {
        ...selectionOf(type, options),
        afterIndex,
        labelSelector,
        filter,
        followAccess: onHidden !== undefined,
      });
      for await (const { event, resumeIndex: index, filteredByAcls } of rpcs.watchList(request, {
        ...context(),
        signal,
      })) {
        if (filteredByAcls) onHidden?.();
        const resumeIndex = Number(index) || undefined;
        if (event.case === 'endOfSnapshot') yield { kind: 'end-of-snapshot', resumeIndex };
        else if (event.case)
          yield { kind: event.case, resource: resourceFromWire(event.value.resource, type.schema), resumeIndex };
      }
    },
  };
}

function idOf(type: ResourceType | string, target: Target): wire.ID {
  const { name, namespace = '', uid } = typeof target === 'string' ? { name: target } : target;
  return idToWire({ type: typeof type === 'string' ? type : type.id, partition: '', namespace, name, uid });
}

function selectionOf(
  type: ResourceType,
  { namespace, prefix = '' }: ListOptions,
): Pick<wire.ListRequest, 'type' | 'tenancy' | 'namePrefix'> {
  return { type: typeToWire(type.id), tenancy: create(wire.TenancySchema, { namespace }), namePrefix: prefix };
}

function writeRequest<S extends DescMessage>(type: ResourceType<S>, input: WriteInput<S>): wire.WriteRequest {
  const { owner, version, metadata, labels } = input;
  const data = orInvalid(`invalid data for ${type.id}`, () => pack(type.schema, create(type.schema, input.data)));
  return create(wire.WriteRequestSchema, {
    resource: {
      id: idOf(type, input),
      owner: owner && idToWire(owner),
      version: version?.toString(),
      metadata,
      labels,
      data,
    },
  });
}

function deleteRequest(type: ResourceType | string, target: VersionedTarget): wire.DeleteRequest {
  return create(wire.DeleteRequestSchema, { id: idOf(type, target), version: versionOf(target) });
}

function versionOf(target: VersionedTarget): string | undefined {
  return typeof target === 'string' ? '' : target.version?.toString();
}
