import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import { atOnce, type Steps } from '../lib/async/steps.js';
import { PraetorError } from '../lib/errors.js';
import type { Clock } from '../lib/time/clock.js';
import { indexKeyOf, ownedPrefix, selectionPrefix } from '../storage/index-keys.js';
import type { Resource, ResourceId, ResourceKey, Stored } from '../storage/resource.js';
import type { State } from '../storage/state.js';
import type { Series } from '../telemetry/series.js';
import { type Authorizer, type Call, type Caller, type Permission, SYSTEM } from './access.js';
import { AccessChecker, demandPermission } from './access-checker.js';
import type { Derivation, ListOptions, Page, ResourceType, Target, View } from './contracts.js';
import type { ExtensionPoint } from './extension.js';
import { authorizers } from './extension-points.js';
import { candidatesOf, matchesSelector, type Selector } from './labels.js';
import { DEFAULT, keyOf, selectionOf } from './naming.js';
import type { DerivedValues } from './queries/derived-values.js';
import { mappingInParts, type PartMapper } from './queries/parts.js';
import { ReadSet } from './read-set.js';
import type { Registry } from './registry.js';
import { storageIdOf } from './schemas.js';
import { KEPT_MS, type SnapshotCache } from './snapshot-cache.js';
import { type Kind, shownAs, storedIndexName } from './versions/kind.js';
import { storageOf } from './versions/type-storage.js';

/** The state and services that a view reads from. */
export interface ViewSource {
  readonly registry: Registry;
  readonly state: State;
  readonly clock: Pick<Clock, 'now'>;
  readonly readSet?: ReadSet | undefined;
  readonly snapshots?: SnapshotCache;
  /** Only for the committed state, or a clone of it. */
  readonly derived?: DerivedValues;
}

/** The caller of a view, with its token resolved. */
export interface Viewer {
  readonly caller: Caller;
  readonly namespace: string;
  readonly checker: AccessChecker;
}

const STEP_RESOURCES = 256;
const EVERYONE_MAY = new AccessChecker({ allows: () => true });

/** Resolves a call's token against the state. */
export function viewerOf(
  { caller, namespace }: Pick<Call, 'caller' | 'namespace'>,
  source: ViewSource,
  resolveTime?: Series,
): Viewer {
  if (caller.system) return systemViewer(namespace || DEFAULT);
  const resolvers = source.registry.extensions(authorizers);
  if (resolvers.length === 0) return { caller, namespace: namespace || DEFAULT, checker: EVERYONE_MAY };
  const readSet = source.readSet && new ReadSet();
  const view = new StateView({ ...source, readSet }, systemViewer(DEFAULT));
  const start = performance.now();
  const authorizer = resolvers.map((resolve) => resolve(view, caller.token)).reduce(both);
  resolveTime?.add(performance.now() - start);
  if (readSet) source.readSet?.addAccess(readSet);
  return { caller, namespace: namespace || authorizer.namespace || DEFAULT, checker: new AccessChecker(authorizer) };
}

function both(first: Authorizer, second: Authorizer): Authorizer {
  return {
    accessor: first.accessor ?? second.accessor,
    namespace: first.namespace ?? second.namespace,
    isLocal: first.isLocal || second.isLocal,
    statusAccess(permission) {
      const verdicts = [first, second].map((each) => each.statusAccess?.(permission));
      return verdicts.includes(false) ? false : verdicts.every(Boolean) || undefined;
    },
    allows: (permission) => first.allows(permission) && second.allows(permission),
  };
}

export function systemViewer(namespace: string): Viewer {
  return { caller: SYSTEM, namespace, checker: AccessChecker.SYSTEM };
}

/** Reads a state as one caller. If it was given a read set, it records its reads there. */
export class StateView implements View {
  constructor(
    readonly source: ViewSource,
    readonly viewer: Viewer,
  ) {}

  get caller(): Caller {
    return this.viewer.caller;
  }

  get namespace(): string {
    return this.viewer.namespace;
  }

  get system(): StateView {
    return new StateView(this.source, systemViewer(this.namespace));
  }

  get<S extends DescMessage>(given: ResourceType<S>, target: Target): Resource<MessageShape<S>> | undefined {
    const type = this.source.registry.type(given.id);
    const found = this.#lookUp(type, target, 'read');
    if (!found || (typeof target !== 'string' && target.uid && target.uid !== found.id.uid)) return undefined;
    return this.viewer.checker.redact(type, found) as Resource<MessageShape<S>>;
  }

  getIfReadable<S extends DescMessage>(given: ResourceType<S>, target: Target): Resource<MessageShape<S>> | undefined {
    const found = this.system.get(given, target);
    return found && this.ifReadable(given, found);
  }

  ifReadable<S extends DescMessage>(
    given: ResourceType<S>,
    resource: Resource<MessageShape<S>>,
  ): Resource<MessageShape<S>> | undefined {
    const { registry, readSet } = this.source;
    const shown = this.viewer.checker.show(registry.type(given.id), resource);
    if (!shown && readSet) readSet.filtered = true;
    return shown as Resource<MessageShape<S>> | undefined;
  }

  *derive<T>({ key, compute, update }: Derivation<T>): Steps<T> {
    const { source, namespace } = this;
    if (!source.derived) return yield* compute(this.system);
    const computeInto = (readSet: ReadSet): Steps<T> =>
      compute(new StateView({ ...source, readSet }, systemViewer(namespace)));
    // `compute` has read a converted copy of such a resource, which `update` could not recognize.
    const isConverted = ({ id }: Resource): boolean => {
      const type = source.registry.servingStored(id.type);
      return !type || source.registry.kindOf(type) !== undefined;
    };
    const computation = { compute: computeInto, update, isConverted };
    const derived = yield* source.derived.getting(`${namespace.length} ${namespace}${key}`, source.state, computation);
    source.readSet?.addAll(derived);
    // A short query has the store observe all its spans at once, so they count towards its length.
    if (!source.readSet?.sharedSpans)
      for (let left = derived.spans.length; left > STEP_RESOURCES; left -= STEP_RESOURCES) yield;
    return derived.value;
  }

  mapInParts<T extends object, R>(key: string, items: readonly T[], map: PartMapper<T, R>): Steps<R[]> {
    const { readSet } = this.source;
    const whose =
      readSet?.parts && JSON.stringify([this.caller, this.namespace, readSet.accessIndex, readSet.accessUntil]);
    return mappingInParts(whose ? whose + key : key, items, map, readSet);
  }

  list<S extends DescMessage>(type: ResourceType<S>, options: ListOptions & Page = {}): Resource<MessageShape<S>>[] {
    const { after: last, namespace, match, limit = Number.POSITIVE_INFINITY } = options;
    if (last && match) throw new Error('a list by an index cannot start after a name');
    const target = typeof last === 'string' ? { name: last, namespace } : last;
    const after = target?.name ? storageKeyOf(type, keyOf(type, target, this.namespace)) : undefined;
    const resources: Resource[] = [];
    if (limit <= 0) return [];
    const { prefix, offer } = this.#select(type, options, (resource) => resources.push(resource) < limit);
    this.#noteRange(prefix);
    this.#scanRange(prefix, after, offer);
    return resources as Resource<MessageShape<S>>[];
  }

  /**
   * Visits the resources that `list` would return and that match a selector, starting after an index key, until `visit`
   * returns false. A change of labels raises no query's index, so this is not for blocking queries.
   */
  *walkingLabelled(
    type: ResourceType,
    options: ListOptions,
    selector: Selector,
    after: string | undefined,
    visit: Visitor,
  ): Steps {
    const { prefix, offer } = this.#select(type, options, visit);
    const { state } = this.source;
    const offerMatching: Visitor = (stored, indexKey) =>
      !matchesSelector(selector, stored.labels) || offer(stored, indexKey);
    const candidates = options.match ? undefined : candidatesOf(state, storageIdOf(type), selector);
    if (!candidates) return yield* this.#scanning(prefix, after, offerMatching);
    for (const [position, indexKey] of candidates.entries()) {
      const stored = indexKey.startsWith(prefix) && indexKey > (after ?? '') ? state.get(indexKey) : undefined;
      if (stored && !offerMatching(stored, indexKey)) return;
      if ((position + 1) % STEP_RESOURCES === 0) yield;
    }
  }

  /** The stored resource, and that resource in the version of `type`, without any check of access. */
  locate(type: ResourceType, key: ResourceKey): Located {
    const indexKey = storageKeyOf(type, key);
    const stored = this.source.state.get(indexKey);
    const kind = this.source.registry.kindOf(type);
    return { key, indexKey, kind, stored, before: stored && shownAs(kind, type, stored) };
  }

  *scan<S extends DescMessage>(
    type: ResourceType<S>,
    options: ListOptions,
    visit: (resource: Resource<MessageShape<S>>) => void,
  ): Steps {
    const { prefix, offer } = this.#select(type, options, (resource) => {
      visit(resource as Resource<MessageShape<S>>);
      return true;
    });
    this.#noteRange(prefix);
    yield* this.#scanning(prefix, undefined, offer);
  }

  *snapshot(given?: string): Steps<{ view: View; id: string }> {
    const { registry, clock, readSet, snapshots } = this.source;
    if (!snapshots || !readSet) throw new Error('only a query route reads in pages');
    if (!given) {
      snapshots.keep(this.source.state);
      // A cached first page must expire before the snapshot that its ID refers to.
      this.hasPassed(clock.now().getTime() + KEPT_MS / 5);
    }
    const id = given ?? `${this.source.state.index}.${readSet.index}`;
    const [stateIndex = 0, index = 0] = /^\d{1,16}\.\d{1,16}$/.test(id) ? id.split('.').map(Number) : [];
    const state = stateIndex > 0 ? yield* snapshots.finding(stateIndex) : undefined;
    if (!state) throw new PraetorError('out_of_range', 'the cursor has expired: read again from the first page');
    readSet.index = index;
    return { view: new StateView({ registry, state, clock }, this.viewer), id };
  }

  owned(owner: ResourceId, limit = Number.POSITIVE_INFINITY): Resource[] {
    const resources: Resource[] = [];
    atOnce(this.walkingOwned(owner, (each) => resources.push(each) < limit));
    return resources;
  }

  /** Visits the resources that `owned` would return, until `visit` returns false. */
  walkingOwned(owner: ResourceId, visit: Visitor): Steps {
    const { registry } = this.source;
    const prefix = ownedPrefix(owner.uid);
    this.#noteRange(prefix);
    return this.#scanning(prefix, undefined, (resource, indexKey) => {
      // A resource whose type no module defines has no `authorize` hook, so nothing can decide who may read it.
      const type = registry.servingStored(resource.id.type);
      return !type || this.#show(type, shownAs(registry.kindOf(type), type, resource), indexKey, visit);
    });
  }

  authorize(type: ResourceType, target: Target, access: 'read' | 'write'): void {
    this.#lookUp(this.source.registry.type(type.id), target, access);
  }

  allows(permission: Permission): boolean {
    return this.viewer.checker.authorizer?.allows(permission) ?? true;
  }

  demand(permission: Permission): void {
    demandPermission(this.viewer.checker.authorizer, permission);
  }

  authorizeList(given: ResourceType, { prefix = '', namespace }: ListOptions): void {
    const permission = this.source.registry.type(given.id).listPermission?.(prefix, namespace || this.namespace);
    if (permission) this.demand(permission);
  }

  withToken(token: string): View {
    const origin = { caller: { token, system: false }, namespace: this.namespace };
    return new StateView(this.source, viewerOf(origin, this.source));
  }

  hasPassed(time: number): boolean {
    const { clock, readSet } = this.source;
    if (time <= clock.now().getTime()) return true;
    if (readSet) readSet.until = Math.min(readSet.until, time);
    return false;
  }

  types(): readonly ResourceType[] {
    return this.source.registry.types();
  }

  extensions<T>(point: ExtensionPoint<T>): readonly T[] {
    return this.source.registry.extensions(point);
  }

  #lookUp(type: ResourceType, target: Target, access: 'read' | 'write'): Resource | undefined {
    const { state, readSet } = this.source;
    const key = keyOf(type, target, this.namespace);
    const { indexKey, before: found } = this.locate(type, key);
    const span = { indexKey, exact: true };
    readSet?.add(span, found?.modifyIndex ?? state.tombstones.latestIn(span));
    if (found) readSet?.addResource(found);
    this.viewer.checker.demand(type, access, key, found?.data);
    return found;
  }

  /** The index keys that a list covers, and a visitor that passes on only the resources that belong in the list. */
  #select(given: ResourceType, options: ListOptions, visit: Visitor): { prefix: string; offer: Visitor } {
    const type = this.source.registry.type(given.id);
    const selection = selectionOf(type, options, this.namespace);
    // Within one namespace, the index key's prefix already includes the name prefix.
    const namePrefix = selection.namespace === undefined ? selection.prefix : '';
    const kind = this.source.registry.kindOf(type);
    const { match } = selection;
    // Until the leader has put every resource into a newly declared index, each one is read and tested instead.
    const isScanned = match && kind?.storesIndexes && storageOf(this.source.state, kind)?.indexes !== kind.indexDigest;
    const indexed = match && !isScanned ? { ...match, index: storedIndexName(type, match.index) } : undefined;
    const hasValue = ({ data, id }: Resource): boolean =>
      !isScanned || [type.indexes?.[match.index]?.(data, id.name)].flat().includes(match.value);
    return {
      prefix: selectionPrefix(kind ? { ...selection, type: kind.storageId, match: indexed } : selection),
      offer: (stored, indexKey) => {
        if (namePrefix && !stored.id.name.startsWith(namePrefix)) return true;
        const resource = shownAs(kind, type, stored);
        return !hasValue(resource) || this.#show(type, resource, indexKey, visit);
      },
    };
  }

  #noteRange(prefix: string): void {
    const span = { indexKey: prefix, exact: false };
    this.source.readSet?.add(span, this.source.state.tombstones.latestIn(span));
  }

  #scanRange(prefix: string, after: string | undefined, visit: Visitor): void {
    const { state, readSet } = this.source;
    state.scan(prefix, after, (resource, indexKey) => {
      readSet?.addResource(resource);
      return visit(resource, indexKey);
    });
  }

  *#scanning(prefix: string, start: string | undefined, visit: Visitor): Steps {
    for (let after = start; ; yield) {
      let left = STEP_RESOURCES;
      this.#scanRange(prefix, after, (resource, indexKey) => {
        after = indexKey;
        return visit(resource, indexKey) && --left > 0;
      });
      if (left > 0) return;
    }
  }

  #show(type: ResourceType, resource: Resource, indexKey: string, visit: Visitor): boolean {
    const shown = this.viewer.checker.show(type, resource);
    if (shown) return visit(shown, indexKey);
    if (this.source.readSet) this.source.readSet.filtered = true;
    return true;
  }
}

/** One resource's place in the state. */
export interface Located {
  readonly key: ResourceKey;
  readonly indexKey: string;
  readonly kind: Kind | undefined;
  readonly stored: Stored | undefined;
  /** `stored`, in the version that was asked for. */
  readonly before: Resource | undefined;
}

function storageKeyOf({ storedUnder }: ResourceType, key: ResourceKey): string {
  return indexKeyOf(storedUnder ? { ...key, type: storedUnder } : key);
}

type Visitor = (resource: Resource, indexKey: string) => boolean;
