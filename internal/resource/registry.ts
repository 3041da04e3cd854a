import { createRegistry, type Registry as Descriptors } from '@bufbuild/protobuf';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { invalid, orInvalid, quote } from '../lib/errors.js';
import { annotatedRules } from '../lib/protobuf/annotations.js';
import { suggest } from '../lib/text/suggest.js';
import type { Layout, Layouts } from '../storage/resource.js';
import type { Procedure } from './call-context.js';
import type { Command, Query, Reaction, ResourceType, View } from './contracts.js';
import type { Extension, ExtensionPoint } from './extension.js';
import { type TypeSource, typeSource } from './extension-points.js';
import { storageIdOf } from './schemas.js';
import { Kind, shownAs } from './versions/kind.js';

/** The parts of a module that the resource layer runs. */
export interface Registrations {
  readonly types?: readonly ResourceType[];
  readonly commands?: readonly Command[];
  readonly queries?: readonly Query[];
  readonly procedures?: readonly Procedure[];
  readonly reactions?: readonly Reaction[];
  readonly extensions?: readonly Extension[];
}

const NONE: readonly unknown[] = [];

/** Everything that the loaded modules define. */
export class Registry {
  readonly #types = new Map<string, ResourceType>();
  readonly #byLowerCaseId = new Map<string, ResourceType>();
  /** By the ID of the first version. A kind in a module is here only if it has had several versions. */
  readonly #kinds = new Map<string, Kind>();
  readonly #runtimeKinds = new WeakMap<ResourceType, Kind>();
  readonly #layouts = new Map<string, Layout>();
  readonly #reactions = new Map<string, readonly Reaction[]>();
  readonly #commands = new Map<string, Command>();
  readonly #queries = new Map<string, Query>();
  readonly #procedures = new Map<string, Procedure>();
  readonly #extensions = new Map<object, unknown[]>();
  #allReactions: readonly Reaction[] = [];
  #reactionsToAll: readonly Reaction[] = [];
  #view: (() => View) | undefined;
  #descriptors: Descriptors = createRegistry();

  constructor(modules: readonly Registrations[] = []) {
    this.register(modules);
  }

  /** Adds modules. All must be added before the state is loaded, since loading builds their types' indexes. */
  register(modules: readonly Registrations[]): void {
    for (const type of modules.flatMap((module) => module.types ?? []).map(withAnnotatedRules)) {
      // /api paths are in lower case, so type IDs must differ by more than case.
      addOnce(this.#byLowerCaseId, type.id.toLowerCase(), type, `the type ${type.id}`);
      this.#types.set(type.id, type);
    }
    for (const type of this.#types.values()) this.#addLayout(type);
    for (const { commands = [], queries = [], procedures = [], extensions = [] } of modules) {
      for (const each of commands) addOnce(this.#commands, each.name, each, `the command ${each.name}`);
      for (const each of queries) addOnce(this.#queries, each.name, each, `the query ${each.name}`);
      for (const each of procedures) addOnce(this.#procedures, each.name, each, `the procedure ${each.name}`);
      for (const each of extensions) this.#addExtension(each);
    }
    this.#addReactions(modules.flatMap((module) => module.reactions ?? []));
    const own = createRegistry(
      ...[...this.#types.values()].flatMap(({ schema, status }) => [schema.file, ...(status ? [status.file] : [])]),
    );
    const getMessage: Descriptors['getMessage'] = (name) =>
      own.getMessage(name) ??
      this.types()
        .flatMap(({ runtimeSchema, status }) => [runtimeSchema, status])
        .find((each) => each?.typeName === name);
    this.#descriptors = { ...own, getMessage };
  }

  /** Resolves the messages inside an `Any`. */
  get descriptors(): Descriptors {
    return this.#descriptors;
  }

  /** After this call, the registry also resolves the run-time types that are defined in the committed state. */
  findTypesIn(view: () => View): void {
    this.#view = view;
  }

  readonly layouts: Layouts = (type) => this.#layouts.get(type);

  types(): ResourceType[] {
    const stored = (this.#view && this.#source?.list(this.#view())) ?? [];
    return [...this.#types.values(), ...stored.filter(({ id }) => !this.#byLowerCaseId.has(id.toLowerCase()))];
  }

  find(id: string): ResourceType | undefined {
    const type = this.#types.get(id) ?? this.#stored(id.toLowerCase());
    return type?.id === id ? type : undefined;
  }

  type(id: string): ResourceType {
    return this.find(id) ?? this.#unknown(id);
  }

  /** Accepts only the lower-case spelling, so that a rule about a path cannot be bypassed with another spelling. */
  typeInLowerCase(id: string): ResourceType {
    if (id !== id.toLowerCase()) throw invalid(`write the type ${quote(id)} in lower case`);
    return this.#byLowerCaseId.get(id) ?? this.#stored(id) ?? this.#unknown(id);
  }

  /** Undefined for most types, which have one version, and store nothing but their data. */
  kindOf(type: ResourceType): Kind | undefined {
    if (!type.runtimeSchema) return this.#kinds.size > 0 ? this.#kinds.get(storageIdOf(type)) : undefined;
    const kind = this.wholeKindOf(type);
    return kind.versions.length > 1 || kind.storesIndexes || type.storedUnder ? kind : undefined;
  }

  /** As `kindOf`, for any type. */
  wholeKindOf(type: ResourceType): Kind {
    if (!type.runtimeSchema) return this.#kinds.get(storageIdOf(type)) ?? new Kind([type]);
    const candidates = (this.#view && this.#source?.list(this.#view(), type.group)) ?? [];
    const others = candidates.filter((each) => storageIdOf(each) === storageIdOf(type) && each.id !== type.id);
    const known = this.#runtimeKinds.get(type);
    if (known?.versions.length === others.length + 1 && others.every((each) => known.versions.includes(each)))
      return known;
    const kind = new Kind([type, ...others]);
    this.#runtimeKinds.set(type, kind);
    return kind;
  }

  /** A type that shows the resources whose keys have this type ID. That version itself may have been removed. */
  servingStored(storageId: string): ResourceType | undefined {
    return this.find(storageId) ?? this.types().find(({ storedUnder }) => storedUnder === storageId);
  }

  /** The committed state, as the system sees it. */
  get committed(): View | undefined {
    return this.#view?.();
  }

  isOfModule(lowerCaseId: string): boolean {
    return this.#byLowerCaseId.has(lowerCaseId);
  }

  findCommand(name: string): Command | undefined {
    return this.#commands.get(name);
  }

  command(name: string): Command {
    return listed(this.#commands, 'command', name);
  }

  query(name: string): Query {
    return listed(this.#queries, 'query', name);
  }

  procedure(name: string): Procedure {
    return listed(this.#procedures, 'procedure', name);
  }

  reactionsTo(type: ResourceType): readonly Reaction[] {
    return this.#reactions.get(type.id) ?? this.#reactionsToAll;
  }

  extensions<T>(point: ExtensionPoint<T>): readonly T[] {
    return (this.#extensions.get(point) ?? NONE) as T[];
  }

  get #source(): TypeSource | undefined {
    return this.extensions(typeSource)[0];
  }

  #addLayout(type: ResourceType): void {
    const storageId = storageIdOf(type);
    const base = type.conversion?.from.id;
    if (base && !this.#types.has(base)) throw invalid(`${type.id} is converted from ${base}, which no module lists`);
    const others = [...this.#types.values()].filter((each) => each !== type && storageIdOf(each) === storageId);
    if (others.length === 0 && !type.storedUnder) return void this.#layouts.set(type.id, layoutOf(type));
    const kind = new Kind([type, ...others]);
    this.#kinds.set(storageId, kind);
    const layout = (schema: Layout['schema']): Layout => ({
      schema,
      indexEntries: (stored) => kind.indexEntries(stored),
    });
    this.#layouts.set(type.id, layout(type.schema));
    if (!this.#types.has(storageId)) this.#layouts.set(storageId, layout(EmptySchema));
  }

  #addExtension({ point, value }: Extension): void {
    const { name, single } = point as ExtensionPoint<unknown>;
    const earlier = this.#extensions.get(point) ?? [];
    if (single && earlier.length > 0)
      throw invalid(`two modules add to the extension point ${name}, which takes only one value`);
    this.#extensions.set(point, [...earlier, value]);
  }

  #addReactions(added: readonly Reaction[]): void {
    for (const { to } of added) if (to && !this.#types.has(to.id)) this.#unknown(to.id);
    const all = [...this.#allReactions, ...added];
    for (const id of this.#types.keys())
      this.#reactions.set(
        id,
        all.filter(({ to }) => !to || storageIdOf(to) === storageIdOf(this.type(id))),
      );
    this.#allReactions = all;
    this.#reactionsToAll = all.filter(({ to }) => !to);
  }

  #stored(lowerCaseId: string): ResourceType | undefined {
    return this.#view && !this.#byLowerCaseId.has(lowerCaseId)
      ? this.#source?.find(this.#view(), lowerCaseId)
      : undefined;
  }

  #unknown(id: string): never {
    const [group, , kind] = id.toLowerCase().split('.');
    const sibling = this.types().find((type) => type.group === group && type.kind.toLowerCase() === kind);
    const hint = sibling
      ? `: the group version or spelling is ${sibling.id}`
      : suggest(
          id,
          this.types().map((type) => type.id),
        );
    throw invalid(`the type ${quote(id)} is not registered${hint}`);
  }
}

function withAnnotatedRules(type: ResourceType): ResourceType {
  const check = annotatedRules(type.schema);
  if (!check) return type;
  return {
    ...type,
    validate(data, context) {
      check(data);
      return type.validate?.(data, context);
    },
  };
}

function addOnce<T>(map: Map<string, T>, key: string, value: T, what: string): void {
  if (map.has(key)) throw invalid(`${what} is defined twice`);
  map.set(key, value);
}

function listed<T>(map: ReadonlyMap<string, T>, what: string, name: string): T {
  const found = map.get(name);
  if (!found) throw new Error(`the ${what} ${name} is not listed in any module`);
  return found;
}

function layoutOf(type: ResourceType): Layout {
  const { schema, indexes = {} } = type;
  const indexers = Object.entries(indexes).map(([index, valuesOf]) => ({
    index,
    valuesOf,
    fault: `the index ${index} failed`,
  }));
  return {
    schema,
    indexEntries(stored) {
      const { id, data } = shownAs(undefined, type, stored);
      const entries: [string, string][] = [];
      for (const { index, valuesOf, fault } of indexers) {
        const values = orInvalid(fault, () => valuesOf(data, id.name));
        if (typeof values === 'string') entries.push([index, values]);
        else if (values) for (const value of values) entries.push([index, value]);
      }
      return entries;
    },
  };
}
