// The interfaces that module authors write against. They are in one file because they refer to each other.
import type { DescMessage, Message, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import type { Any } from '@bufbuild/protobuf/wkt';
import type { ConditionSchema } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import type { Steps } from '../lib/async/steps.js';
import type { Resource, ResourceId, ResourceKey } from '../storage/resource.js';
import type { Authorizer, Caller, Permission } from './access.js';
import type { ExtensionPoint } from './extension.js';

/** Whether a type's resources belong to a namespace, to a partition, or to the whole cluster. */
export type Scope = 'cluster' | 'partition' | 'namespace';

/** What `defineType` takes. Hooks are synchronous, and run on every write, through whichever endpoint. */
export interface TypeDefinition<
  S extends DescMessage = DescMessage,
  Index extends string = string,
  T extends DescMessage = DescMessage,
> {
  /** Lower case, such as "ops". */
  readonly group: string;
  /** Such as "v1" or "v2beta1". */
  readonly version: string;
  /** Capitalised, such as "Backup". */
  readonly kind: string;
  /** The protobuf message of the data. */
  readonly schema: S;
  readonly scope: Scope;
  /** The protobuf message that a status may hold beside its conditions. */
  readonly status?: T | undefined;
  /** Makes this another version of a kind, which shows the same resources. See `conversionFrom`. */
  readonly conversion?: Conversion<NoInfer<S>> | undefined;
  /** Once the kind's first version has been removed, its name, such as "v1". The resources are still stored under it. */
  readonly firstVersion?: string | undefined;
  /** Further names for the type on the command line. */
  readonly shortNames?: readonly string[] | undefined;
  /** The columns of `praetor resource get`. A path is like "data.service", "status.phase" or "condition.Ready". */
  readonly columns?: readonly { readonly name: string; readonly path: string }[] | undefined;
  /** For `praetor resource explain` and OpenAPI, since generated code has no comments. See `protoComments`. */
  readonly comments?: Readonly<Record<string, string>> | undefined;
  /**
   * Secondary indexes. Each function returns a resource's values for that index, and must depend only on its name and
   * data.
   */
  readonly indexes?: { readonly [name in Index]: Indexer<MessageShape<S>> };
  /** False if a delete must take effect at once. */
  readonly allowsFinalizers?: boolean;
  /** A finalizer that every resource of the type is given, and that only the system can remove. */
  readonly finalizer?: string;
  /**
   * Whether a write is too important to refuse when the state is at its quota. Such a write may use a limited reserve.
   */
  usesQuotaReserve?(data: MessageShape<S>, previous: MessageShape<S> | undefined): boolean;
  /**
   * Also authorizes the data as it was sent, before `mutate` and `validate` run. Their errors then reveal nothing to an
   * unauthorized caller.
   */
  readonly authorizeFirst?: boolean;
  /** Throws to refuse a name. Without it, names are lower-case DNS labels. None may hold a control character. */
  validateName?(name: string): void;
  /** Returns a copy of the data with defaults filled in, or undefined to leave the data unchanged. */
  mutate?(data: Readonly<MessageShape<S>>, context: WriteContext<MessageShape<S>>): MessageShape<S> | undefined;
  /** Throws to refuse a write. */
  validate?(data: Readonly<MessageShape<S>>, context: WriteContext<MessageShape<S>>): void;
  /** Throws to refuse a delete. */
  validateDelete?(resource: Resource<MessageShape<S>>, context: HookContext): void;
  /**
   * Returns whether the caller is allowed this access. By default, the authorizer is asked about the type's ID and the
   * resource's name.
   */
  authorize?(request: AccessRequest<MessageShape<S>>, authorizer: Authorizer): boolean;
  /**
   * A permission that is required to list or watch the names with a prefix, in addition to read access to each
   * resource.
   */
  listPermission?(prefix: string, namespace: string): Permission;
  /**
   * Returns a copy of the data without the parts that the caller may not see, or undefined if the caller may see all of
   * it.
   */
  redact?(resource: Resource<MessageShape<S>>, authorizer: Authorizer): MessageShape<S> | undefined;
}

// Declared as a method, so that a type with a specific schema still counts as a ResourceType.
type Indexer<Data> = { values(data: Readonly<Data>, name: string): string | readonly string[] | undefined }['values'];

/** A kind of resource. */
export interface ResourceType<
  S extends DescMessage = DescMessage,
  Index extends string = string,
  T extends DescMessage = DescMessage,
> extends TypeDefinition<S, Index, T> {
  /** "group.version.Kind" */
  readonly id: string;
  /**
   * Set on a type that was registered at run time. Its `schema` is then google.protobuf.Empty, and its data holds this
   * message's encoding as unknown fields.
   */
  readonly runtimeSchema?: DescMessage;
  /** The ID of the kind's first version, if this is a later one. */
  readonly storedUnder?: string | undefined;
  /** What its .proto file's options ask for. `defineType` has added that to its hooks. */
  readonly declared?: Declared | undefined;
}

/** The behaviour that a type gets from its .proto file. */
export interface Declared {
  /** One line for each option, by which two copies of the file can be compared. */
  readonly lines: readonly string[];
  /** Unlike a type's own finalizer, any caller who may write the status can remove it from a deleted resource. */
  readonly finalizer: string | undefined;
  /** The options of `defineType` that were given in code, and so hold only where the type is in a module. */
  readonly inCodeOnly: readonly string[];
}

/** How a version of a kind is converted to and from an earlier one. Both functions must depend only on their argument. */
export interface Conversion<S extends DescMessage = DescMessage> {
  readonly from: ResourceType;
  /** Without these two, the mappings in the .proto file are used. */
  up?(data: Message): MessageInitShape<S>;
  down?(data: MessageShape<S>): MessageInitShape<DescMessage>;
}

/** What becomes of the resources that a deleted one owns: they are deleted after it, deleted before it, or kept. */
export type DeletePolicy = 'background' | 'foreground' | 'orphan';

/** The context of a type's hooks on writes and deletes. */
export interface HookContext {
  /** A view of the whole state, without ACL checks. */
  readonly view: View;
  /** True if the change came through the resource service, and false if it came from a module's command or reaction. */
  readonly generic: boolean;
  readonly caller: Caller;
  readonly now: Date;
}

/** The context of `mutate` and `validate`. */
export interface WriteContext<Data extends Message> extends HookContext {
  readonly key: ResourceKey;
  readonly previous: Resource<Data> | undefined;
}

/**
 * The argument of `authorize`. When a write replaces data, `authorize` is called twice: with the old data and with the
 * new.
 */
export interface AccessRequest<Data extends Message> {
  readonly access: 'read' | 'write';
  readonly key: ResourceKey;
  /** Absent if there is no such resource. */
  readonly data: Readonly<Data> | undefined;
  /** Set if `data` is about to be written. `previous` is the data that it replaces. */
  readonly change?: { readonly previous: Readonly<Data> | undefined } | undefined;
}

/** A resource's name, optionally with a namespace. If a uid is given, a resource with another uid does not match. */
export type Target =
  string | { readonly name: string; readonly namespace?: string | undefined; readonly uid?: string | undefined };

/** A target with an optional version, which the stored resource must have. */
export type VersionedTarget = string | (Exclude<Target, string> & { readonly version?: number | undefined });

/** Which resources of a type to list. */
export interface ListOptions<Index extends string = string> {
  /** "*" means all namespaces. */
  readonly namespace?: string | undefined;
  readonly prefix?: string | undefined;
  /** Lists only the resources that have this value in one of the type's indexes. */
  readonly match?: { readonly index: Index; readonly value: string } | undefined;
}

/** One page of a list. */
export interface Page {
  /**
   * Lists only the resources that sort after this name. A list of all namespaces needs the namespace too. It cannot be
   * combined with `match`.
   */
  readonly after?: string | Pick<ResourceKey, 'namespace' | 'name'> | undefined;
  readonly limit?: number | undefined;
}

/** A resource to write. */
export interface WriteInput<S extends DescMessage> {
  readonly name: string;
  readonly namespace?: string | undefined;
  /** If given, a resource with another uid is not overwritten. */
  readonly uid?: string | undefined;
  /** If given, the stored version must be this one. With 0, the resource must not exist. */
  readonly version?: number | undefined;
  /** A write cannot change it. `setOwner` can. */
  readonly owner?: ResourceId | undefined;
  readonly metadata?: Readonly<Record<string, string>> | undefined;
  /** Without any, the stored ones are kept. */
  readonly labels?: Readonly<Record<string, string>> | undefined;
  readonly data: MessageInitShape<S>;
}

/** A condition to write. */
export type ConditionInput = MessageInitShape<typeof ConditionSchema>;

/** What `View.derive` computes. */
export interface Derivation<T> {
  /** Start it with your module's name. In one namespace, the same key must always stand for the same computation. */
  readonly key: string;
  /** It must read only through `system`. What it read through the caller's view would be shown to other callers. */
  compute(system: View): Steps<T>;
  /**
   * Makes a new value from the former, when the only changes are updates of existing resources. `replaced` maps their
   * former objects to the present ones. It may have a resource that only now belongs in a list which `compute` read.
   * Return undefined to have `compute` run. It is not called for a type that has several versions.
   */
  readonly update?: ((former: T, replaced: ReadonlyMap<Resource, Resource>) => Steps<T | undefined>) | undefined;
}

/** The state at one index, as one caller may see it. A query must depend on nothing but its view and its input. */
export interface View {
  readonly caller: Caller;
  /** The namespace of targets that name none. */
  readonly namespace: string;
  /** The same state, without ACL checks or redaction. */
  readonly system: View;
  /** Throws if the caller may not read it. */
  get<S extends DescMessage>(type: ResourceType<S>, target: Target): Resource<MessageShape<S>> | undefined;
  /** As `get`, but returns undefined if the caller may not read the resource. */
  getIfReadable<S extends DescMessage>(type: ResourceType<S>, target: Target): Resource<MessageShape<S>> | undefined;
  /** In byte order of namespace and name. Leaves out what the caller may not read. */
  list<S extends DescMessage, Index extends string>(
    type: ResourceType<S, Index>,
    options?: ListOptions<NoInfer<Index>> & Page,
  ): Resource<MessageShape<S>>[];
  /**
   * Visits all that `list` would return, and yields after every few hundred resources. Use it with `yield*` in a
   * command or in a reply's `steps`, so that a long list does not hold up other requests.
   */
  scan<S extends DescMessage>(
    type: ResourceType<S>,
    options: ListOptions,
    visit: (resource: Resource<MessageShape<S>>) => void,
  ): Steps;
  /**
   * A value that is computed from the state, such as a join, and kept until something that it read changes. All queries
   * and all callers share it, so do not change it, and pass each resource in it through `ifReadable` before you show it.
   * Use it with `yield*`. In a command, in a view from `snapshot`, and if it read a time that has not passed, nothing is kept.
   */
  derive<T>(derivation: Derivation<T>): Steps<T>;
  /**
   * Cuts a list into parts of about 128 items, and returns what `map` makes of each, in order. When a long query runs again
   * after a change, a part whose items are the same objects as before keeps its result. So `map` must depend only on its
   * part, the query's input and this view. It is called again if it read the state, or the caller's permissions change.
   * Once the query has returned, the view is empty: a list's `render` must not read it. `key` tells the lists of one query apart. Use it with `yield*`.
   */
  mapInParts<T extends object, R>(
    key: string,
    items: readonly T[],
    map: (part: readonly T[]) => R | Steps<R>,
  ): Steps<R[]>;
  /** A resource that was read as the system, as the caller may see it. Undefined if the caller may not read it. */
  ifReadable<S extends DescMessage>(
    type: ResourceType<S>,
    resource: Resource<MessageShape<S>>,
  ): Resource<MessageShape<S>> | undefined;
  /**
   * Pins the state, for a query route that answers in pages. Without an ID, it keeps the present state for some minutes
   * and returns a new ID. With an ID, it returns that state again, or throws `out_of_range` if it has expired. Reads of
   * the returned view do not affect the answer's index. Use it with `yield*`: a state that another server pinned must be
   * rebuilt from the history.
   */
  snapshot(id?: string): Steps<{ readonly view: View; readonly id: string }>;
  /** The resources that `owner` owns. Leaves out those that the caller may not read. */
  owned(owner: ResourceId, limit?: number): Resource[];
  /** Throws unless the caller has this access to the target, whether or not that exists. */
  authorize(type: ResourceType, target: Target, access: 'read' | 'write'): void;
  allows(permission: Permission): boolean;
  /** Throws unless the caller has this permission. */
  demand(permission: Permission): void;
  /** Throws unless the caller has the type's `listPermission`, if it has one. `list` does not check that. */
  authorizeList(type: ResourceType, options: ListOptions): void;
  /** The same state, as the holder of another token may see it. Throws if that token is refused. */
  withToken(token: string): View;
  /**
   * Whether a time, in milliseconds since 1970, has passed. If it has not, the query's cached answer expires at that
   * time.
   */
  hasPassed(time: number): boolean;
  /** Every registered type, those registered at run time included. */
  types(): readonly ResourceType[];
  /** What the loaded modules have added to an extension point. */
  extensions<T>(point: ExtensionPoint<T>): readonly T[];
}

/** A view that can write. It sees its own writes, and all of them commit at one index or none does. */
export interface Transaction extends View {
  readonly system: Transaction;
  readonly now: Date;
  /** The index that its changes get, if it makes any. */
  readonly index: number;
  /** Whether the transaction has changed anything so far. Writing what is already stored is not a change. */
  readonly hasChanges: boolean;
  /** The memory that the committed state uses, and its quota. */
  readonly stateSize: { readonly bytes: number; readonly quotaBytes: number };
  /** Creates or replaces. An owner or metadata that is left out stays as it is. */
  write<S extends DescMessage>(type: ResourceType<S>, input: WriteInput<S>): Resource<MessageShape<S>>;
  /** Replaces one key of a resource's status. `data` is the type's status message, packed. */
  writeStatus(resource: Resource, key: string, conditions: readonly ConditionInput[], data?: Any): void;
  /** Gives a resource an owner, another one, or none. */
  setOwner(type: ResourceType, target: VersionedTarget, owner: ResourceId | undefined): void;
  /** Deletes a resource, or marks it for deletion if it has finalizers. Does nothing if the resource does not exist. */
  delete(type: ResourceType, target: VersionedTarget): void;
  /**
   * Reverts every change so far. It is for a command that reports a failure in its output. Throwing also reverts them.
   */
  rollBack(): void;
}

/**
 * A named, synchronous, atomic change of state. Its input and output are protobuf messages, so that it can be forwarded
 * to the leader.
 */
export interface Command<I extends DescMessage = DescMessage, O extends DescMessage = DescMessage> {
  /** Unique among all modules, such as "kv.apply". */
  readonly name: string;
  readonly input: I;
  readonly output: O;
  /**
   * Lets a controller in another process call the command. Any gRPC client can then call it directly, with its own
   * token, so the command must do all its ACL checks itself and leave none to a route.
   */
  readonly allowsRemoteCalls?: boolean;
  /** It writes no resource, and is a command only so that it runs on the leader. It does not wait for a long command. */
  readonly changesNothing?: boolean;
  /** The names that an input refers to, for the audit log. They must not include secrets. */
  auditSubjects?(input: MessageShape<I>): readonly string[];
  /**
   * A command that may make very many changes should be a generator, and yield after each change. After 1,000 steps it
   * is undone and run again alone. Other writes then wait for it, and reads do not.
   */
  run(
    tx: Transaction,
    input: MessageShape<I>,
  ): MessageInitShape<O> | Generator<undefined, MessageInitShape<O>, undefined>;
}

/**
 * A named function of the data in a view. Its input and output are protobuf messages, so that a client agent can call
 * it too.
 */
export interface Query<I extends DescMessage = DescMessage, O extends DescMessage = DescMessage> {
  /** Unique among all modules, such as "catalog.instances". */
  readonly name: string;
  readonly input: I;
  readonly output: O;
  /**
   * The answer is cached until the data of a resource that it read changes, so it must not depend on a status or on
   * metadata.
   */
  run(view: View, input: MessageShape<I>): MessageInitShape<O>;
  /** For a query that may read very many resources: the same as `run`, with a `yield` after every few hundred. */
  steps?(view: View, input: MessageShape<I>): Generator<undefined, MessageInitShape<O>, undefined>;
}

/**
 * Runs as the system right after each change to a resource, in the same transaction. Throwing rejects the whole
 * transaction.
 */
export interface Reaction<S extends DescMessage = DescMessage> {
  /** The type to react to. By default, all types. */
  readonly to?: ResourceType<S>;
  run(
    tx: Transaction,
    before: Resource<MessageShape<S>> | undefined,
    after: Resource<MessageShape<S>> | undefined,
  ): void;
}
