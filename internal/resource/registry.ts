import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { createRegistry, type Registry as Descriptors } from '@bufbuild/protobuf';
import { invalid, orInvalid, quote } from '../lib/errors.js';
import { annotatedRules } from '../lib/protobuf/annotations.js';
import { suggest } from '../lib/text/suggest.js';
import type { Layout, Layouts } from '../storage/resource.js';
import type { Command, Query, Reaction, ResourceType, View } from './contracts.js';
import type { Extension, ExtensionPoint } from './extension.js';
import type { Procedure } from './servers.js';

type RunAsSystem = <I extends DescMessage, O extends DescMessage>(
  command: Command<I, O>,
  input: MessageInitShape<I>,
) => Promise<MessageShape<O>>;

/** @internal How a secondary datacenter makes up for what is the primary's. */
export interface SecondaryHooks {
  /** Stores what an authorizer lacks to resolve a token. It returns nothing if nothing is lacking. */
  readonly fetchToken?: ((view: View, token: string, run: RunAsSystem) => Promise<void> | undefined) | undefined;
  /** Called after a write in the primary datacenter, so that its maker can read it back here. */
  readonly awaitCopies?: (run: RunAsSystem) => Promise<void>;
}

/** @internal Gives the types that are defined in the state, and not by a module. */
export interface TypeSource {
  find(view: View, lowerCaseId: string): ResourceType | undefined;
  list(view: View): ResourceType[];
}

/** The parts of a module that the resource layer runs. */
export interface Registrations {
  readonly types?: readonly ResourceType[];
  readonly commands?: readonly Command[];
  readonly queries?: readonly Query[];
  /** @internal */
  readonly procedures?: readonly Procedure[];
  /** @internal */
  readonly secondary?: SecondaryHooks | undefined;
  /** @internal */
  readonly typeSource?: TypeSource;
  readonly reactions?: readonly Reaction[];
  readonly extensions?: readonly Extension[];
}

/** Everything that the loaded modules define. */
export class Registry {
  readonly #types = new Map<string, ResourceType>();
  readonly #byLowerCaseId = new Map<string, ResourceType>();
  readonly #layouts = new Map<string, Layout>();
  readonly #reactions = new Map<string, readonly Reaction[]>();
  readonly #commands = new Map<string, Command>();
  readonly #queries = new Map<string, Query>();
  readonly #procedures = new Map<string, Procedure>();
  /** @internal */
  readonly secondary: SecondaryHooks;
  readonly #extensions = new Map<object, unknown[]>();
  readonly #source: TypeSource | undefined;
  readonly #reactionsToAll: readonly Reaction[];
  #view: (() => View) | undefined;
  /** Resolves the messages inside an `Any`. */
  readonly descriptors: Descriptors;

  constructor(modules: readonly Registrations[]) {
    const reactions = modules.flatMap((module) => module.reactions ?? []);
    for (const type of modules.flatMap((module) => module.types ?? []).map(withAnnotatedRules)) {
      // /api paths are in lower case, so that is where types must differ.
      addOnce(this.#byLowerCaseId, type.id.toLowerCase(), type, `the type ${type.id}`);
      this.#types.set(type.id, type);
      this.#layouts.set(type.id, layoutOf(type));
      this.#reactions.set(
        type.id,
        reactions.filter(({ to }) => !to || to.id === type.id),
      );
    }
    for (const { to } of reactions) if (to) this.type(to.id);
    for (const command of modules.flatMap((module) => module.commands ?? [])) {
      addOnce(this.#commands, command.name, command, `the command ${command.name}`);
    }
    for (const query of modules.flatMap((module) => module.queries ?? [])) {
      addOnce(this.#queries, query.name, query, `the query ${query.name}`);
    }
    for (const procedure of modules.flatMap((module) => module.procedures ?? [])) {
      addOnce(this.#procedures, procedure.name, procedure, `the procedure ${procedure.name}`);
    }
    this.secondary = Object.assign({}, ...modules.map((module) => module.secondary));
    for (const { point, value } of modules.flatMap((module) => module.extensions ?? [])) {
      this.#extensions.set(point, [...(this.#extensions.get(point) ?? []), value]);
    }
    this.#source = modules.find(({ typeSource }) => typeSource)?.typeSource;
    this.#reactionsToAll = reactions.filter(({ to }) => !to);
    const own = createRegistry(...this.types().map(({ schema }) => schema.file));
    const getMessage: Descriptors['getMessage'] = (name) =>
      own.getMessage(name) ?? this.types().find(({ described }) => described?.typeName === name)?.described;
    this.descriptors = { ...own, getMessage };
  }

  /** From now on it has the types that are defined in the committed state too. */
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

  /** Only that one spelling names it, so that a rule about a path cannot be got round with another. */
  typeInLowerCase(id: string): ResourceType {
    if (id !== id.toLowerCase()) throw invalid(`write the type ${quote(id)} in lower case`);
    return this.#byLowerCaseId.get(id) ?? this.#stored(id) ?? this.#unknown(id);
  }

  isOfModule(lowerCaseId: string): boolean {
    return this.#byLowerCaseId.has(lowerCaseId);
  }

  command(name: string): Command {
    return listed(this.#commands, 'command', name);
  }

  query(name: string): Query {
    return listed(this.#queries, 'query', name);
  }

  /** @internal */
  procedure(name: string): Procedure {
    return listed(this.#procedures, 'procedure', name);
  }

  reactionsTo(type: ResourceType): readonly Reaction[] {
    return this.#reactions.get(type.id) ?? this.#reactionsToAll;
  }

  extensions<T>(point: ExtensionPoint<T>): readonly T[] {
    return (this.#extensions.get(point) ?? []) as T[];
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

function layoutOf({ schema, indexes = {} }: ResourceType): Layout {
  const indexers = Object.entries(indexes).map(([index, valuesOf]) => ({
    index,
    valuesOf,
    fault: `the index ${index} failed`,
  }));
  return {
    schema,
    indexEntries({ id, data }) {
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
