import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { createRegistry, type Registry as Descriptors } from '@bufbuild/protobuf';
import { invalid, orInvalid, quote } from '../lib/errors.js';
import { suggest } from '../lib/suggest.js';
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

/** The parts of a module that the resource layer runs. */
export interface Registrations {
  readonly types?: readonly ResourceType[];
  readonly commands?: readonly Command[];
  readonly queries?: readonly Query[];
  /** @internal */
  readonly procedures?: readonly Procedure[];
  /** @internal */
  readonly secondary?: SecondaryHooks | undefined;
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
  /** Resolves the messages inside an `Any`. */
  readonly descriptors: Descriptors;

  constructor(modules: readonly Registrations[]) {
    const reactions = modules.flatMap((module) => module.reactions ?? []);
    for (const type of modules.flatMap((module) => module.types ?? [])) {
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
    this.descriptors = createRegistry(...this.types().map(({ schema }) => schema.file));
  }

  readonly layouts: Layouts = (type) => this.#layouts.get(type);

  types(): ResourceType[] {
    return [...this.#types.values()];
  }

  find(id: string): ResourceType | undefined {
    return this.#types.get(id);
  }

  type(id: string): ResourceType {
    return this.#types.get(id) ?? this.#unknown(id);
  }

  /** Only that one spelling names it, so that a rule about a path cannot be got round with another. */
  typeInLowerCase(id: string): ResourceType {
    if (id !== id.toLowerCase()) throw invalid(`write the type ${quote(id)} in lower case`);
    return this.#byLowerCaseId.get(id) ?? this.#unknown(id);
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
    return this.#reactions.get(type.id) ?? [];
  }

  extensions<T>(point: ExtensionPoint<T>): readonly T[] {
    return (this.#extensions.get(point) ?? []) as T[];
  }

  #unknown(id: string): never {
    const [group, , kind] = id.toLowerCase().split('.');
    const sibling = this.types().find((type) => type.group === group && type.kind.toLowerCase() === kind);
    const hint = sibling ? `: the group version or spelling is ${sibling.id}` : suggest(id, this.#types.keys());
    throw invalid(`the type ${quote(id)} is not registered${hint}`);
  }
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
