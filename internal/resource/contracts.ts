// What module authors write against. These refer to each other, so they stand together.
import type { DescMessage, Message, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import type { ConditionSchema } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import type { Steps } from '../lib/async/steps.js';
import type { Resource, ResourceId, ResourceKey } from '../storage/resource.js';
import type { Authorizer, Caller, Permission } from './access.js';
import type { ExtensionPoint } from './extension.js';

/** How far a type's names reach: a resource is in a namespace, in a partition, or in neither. */
export type Scope = 'cluster' | 'partition' | 'namespace';

/** What `defineType` takes. Hooks are synchronous, and run on every write, through whichever endpoint. */
export interface TypeDefinition<S extends DescMessage = DescMessage, Index extends string = string> {
  /** Lower case, such as "ops". */
  readonly group: string;
  /** Such as "v1" or "v2beta1". */
  readonly version: string;
  /** Capitalised, such as "Backup". */
  readonly kind: string;
  /** The protobuf message of the data. */
  readonly schema: S;
  readonly scope: Scope;
  /** Look-ups by something other than the name. Each gives a resource's values, from its name and data alone. */
  readonly indexes?: { readonly [name in Index]: Indexer<MessageShape<S>> };
  /** False if a delete must take effect at once. */
  readonly allowsFinalizers?: boolean;
  /** A finalizer that every resource of the type is given, and that only the system can remove. */
  readonly finalizer?: string;
  /** Whether a write is too important to refuse when the state is at its quota. It may then use a bounded reserve. */
  usesQuotaReserve?(data: MessageShape<S>, previous: MessageShape<S> | undefined): boolean;
  /** Also authorizes the data as it was sent, before the other hooks run, so that their refusals tell a stranger nothing. */
  readonly authorizeFirst?: boolean;
  /** Throws to refuse a name. Without it, names are lower-case DNS labels. None may hold a control character. */
  validateName?(name: string): void;
  /** Returns a copy of the data with its defaults filled in, or nothing to leave it as it is. */
  mutate?(data: Readonly<MessageShape<S>>, context: WriteContext<MessageShape<S>>): MessageShape<S> | undefined;
  /** Throws to refuse a write. */
  validate?(data: Readonly<MessageShape<S>>, context: WriteContext<MessageShape<S>>): void;
  /** Throws to refuse a delete. */
  validateDelete?(resource: Resource<MessageShape<S>>, context: HookContext): void;
  /** Says whether the caller may. Without it, the authorizer is asked about the type's ID and the name. */
  authorize?(request: AccessRequest<MessageShape<S>>, authorizer: Authorizer): boolean;
  /** A permission that a caller needs to list or watch the names with a prefix, besides that to read each resource. */
  listPermission?(prefix: string, namespace: string): Permission;
  /** Returns the data without what the caller may not see, as a copy, or nothing if all may be seen. */
  redact?(resource: Resource<MessageShape<S>>, authorizer: Authorizer): MessageShape<S> | undefined;
}

// Declared as a method, so that a type with a specific schema still counts as a ResourceType.
type Indexer<Data> = { values(data: Readonly<Data>, name: string): string | readonly string[] | undefined }['values'];

/** A kind of resource. */
export interface ResourceType<S extends DescMessage = DescMessage, Index extends string = string>
  extends TypeDefinition<S, Index> {
  /** "group.version.Kind" */
  readonly id: string;
  /**
   * Set on a type that was registered at run time. Its `schema` is then google.protobuf.Empty, and its data holds the
   * encoding of this message as unknown fields.
   */
  readonly runtimeSchema?: DescMessage;
}

/** What the hooks on writes and deletes are told. */
export interface HookContext {
  /** The whole state, whatever the caller may read. */
  readonly view: View;
  /** True if it came through the resource service, false if from a module's own command or reaction. */
  readonly generic: boolean;
  readonly caller: Caller;
  readonly now: Date;
}

/** What `mutate` and `validate` are told. */
export interface WriteContext<Data extends Message> extends HookContext {
  readonly key: ResourceKey;
  readonly previous: Resource<Data> | undefined;
}

/** What `authorize` is asked. A write that replaces data is asked about twice: for the old data and the new. */
export interface AccessRequest<Data extends Message> {
  readonly access: 'read' | 'write';
  readonly key: ResourceKey;
  /** Absent if there is no such resource. */
  readonly data: Readonly<Data> | undefined;
  /** Set if `data` is about to be stored, with what it replaces. */
  readonly change?: { readonly previous: Readonly<Data> | undefined } | undefined;
}

/** A name, or a name with a namespace. With a uid, only that very resource is meant. */
export type Target =
  string | { readonly name: string; readonly namespace?: string | undefined; readonly uid?: string | undefined };

/** A target that, given a version, must be at that version. */
export type VersionedTarget = string | (Exclude<Target, string> & { readonly version?: number | undefined });

/** Which resources of a type to list. */
export interface ListOptions<Index extends string = string> {
  /** "*" is all of them. */
  readonly namespace?: string | undefined;
  readonly prefix?: string | undefined;
  /** Only those with this value in one of the type's indexes. */
  readonly match?: { readonly index: Index; readonly value: string } | undefined;
}

/** A part of a list. */
export interface Page {
  /** Only resources that sort after this name. A list of all namespaces needs the namespace too. It excludes `match`. */
  readonly after?: string | Pick<ResourceKey, 'namespace' | 'name'> | undefined;
  readonly limit?: number | undefined;
}

/** A resource to write. */
export interface WriteInput<S extends DescMessage> {
  readonly name: string;
  readonly namespace?: string | undefined;
  /** If given, a resource with another uid is not overwritten. */
  readonly uid?: string | undefined;
  /** If given, the stored version must be this one. 0 only creates. */
  readonly version?: number | undefined;
  /** Fixed at creation. */
  readonly owner?: ResourceId | undefined;
  readonly metadata?: Readonly<Record<string, string>> | undefined;
  readonly data: MessageInitShape<S>;
}

/** A condition to write. */
export type ConditionInput = MessageInitShape<typeof ConditionSchema>;

/** The state at one index, as one caller may see it. A query is a function of this and nothing else. */
export interface View {
  readonly caller: Caller;
  /** Where targets with no namespace of their own are looked for. */
  readonly namespace: string;
  /** The same state, unchecked and unredacted. */
  readonly system: View;
  /** Throws if the caller may not read it. */
  get<S extends DescMessage>(type: ResourceType<S>, target: Target): Resource<MessageShape<S>> | undefined;
  /** Leaves out, as `list` does, what the caller may not read. */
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
   * For a query route that answers in pages. With no ID, it keeps the present state for some minutes and gives it one.
   * With that ID it gives the same state again, or throws `out_of_range`. The answer's index is then fixed at that of
   * what was read before the first call.
   */
  snapshot(id?: string): { readonly view: View; readonly id: string };
  /** What a resource owns. Leaves out what the caller may not read. */
  owned(owner: ResourceId): Resource[];
  /** Throws unless the caller has this access to the target, whether or not that exists. */
  authorize(type: ResourceType, target: Target, access: 'read' | 'write'): void;
  allows(permission: Permission): boolean;
  /** Throws unless the caller has this permission. */
  demand(permission: Permission): void;
  /** Throws unless the caller has the type's `listPermission`, if it has one. `list` does not check that. */
  authorizeList(type: ResourceType, options: ListOptions): void;
  /** The same state, as the holder of another token may see it. Throws if that token is refused. */
  withToken(token: string): View;
  /** Whether a time, in milliseconds since 1970, has come. An answer that rests on a "no" is not kept past it. */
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
  /** Whether it has changed anything so far. A write of what is already stored is no change. */
  readonly hasChanges: boolean;
  /** The memory that the committed state takes, and the quota on that. */
  readonly stateSize: { readonly bytes: number; readonly quotaBytes: number };
  /** Creates or replaces. An owner or metadata that is left out stays as it is. */
  write<S extends DescMessage>(type: ResourceType<S>, input: WriteInput<S>): Resource<MessageShape<S>>;
  /** Replaces one key of a resource's status. */
  writeStatus(resource: Resource, key: string, conditions: readonly ConditionInput[]): void;
  /** Deletes, or marks for deletion what has finalizers. Deleting what is absent does nothing. */
  delete(type: ResourceType, target: VersionedTarget): void;
  /** Takes back every change so far, for a command that reports a failure in its output. Throwing does so too. */
  rollBack(): void;
}

/** A named, synchronous change of state. Its input and output are messages, since it runs on the leader. */
export interface Command<I extends DescMessage = DescMessage, O extends DescMessage = DescMessage> {
  /** Unique among all modules, such as "kv.apply". */
  readonly name: string;
  readonly input: I;
  readonly output: O;
  /**
   * Lets a controller in another process call it. Any gRPC client can then do so too, with its own token and past any
   * route, so the command must leave no check of its caller to a route.
   */
  readonly allowsRemoteCalls?: boolean;
  /** What an input is about, for the audit log. It must show no secret. */
  auditSubjects?(input: MessageShape<I>): readonly string[];
  /**
   * One that may make very many changes should be a generator, and yield after each. Past 1,000 steps it is started
   * again, alone: other writes then wait for it, and reads go on.
   */
  run(
    tx: Transaction,
    input: MessageShape<I>,
  ): MessageInitShape<O> | Generator<undefined, MessageInitShape<O>, undefined>;
}

/** A named function of the data in a view. Its input and output are messages, so that any agent can ask it. */
export interface Query<I extends DescMessage = DescMessage, O extends DescMessage = DescMessage> {
  /** Unique among all modules, such as "catalog.instances". */
  readonly name: string;
  readonly input: I;
  readonly output: O;
  /** Its answer is kept until some data that it read changes, so it must not rest on a status or on metadata. */
  run(view: View, input: MessageShape<I>): MessageInitShape<O>;
}

/** Runs as the system right after each change of a resource, in the same transaction. Throwing refuses it all. */
export interface Reaction<S extends DescMessage = DescMessage> {
  /** Without it, changes of every type. */
  readonly to?: ResourceType<S>;
  run(
    tx: Transaction,
    before: Resource<MessageShape<S>> | undefined,
    after: Resource<MessageShape<S>> | undefined,
  ): void;
}
