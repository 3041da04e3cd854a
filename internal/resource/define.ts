import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { invalid, quote } from '../lib/errors.js';
import { inVersion } from '../storage/resource.js';
import type { Procedure } from './call-context.js';
import type { Command, Conversion, Query, Reaction, ResourceType, TypeDefinition } from './contracts.js';
import { withDeclared } from './declared/index.js';

/** Defines a kind of resource, with whatever the options in its .proto file declare. List it in a module to have it served. */
export function defineType<S extends DescMessage, Index extends string = never, T extends DescMessage = DescMessage>(
  definition: TypeDefinition<S, Index, T>,
): ResourceType<S, Index, T> {
  const { group, version, kind, scope, firstVersion } = definition;
  demand('group', group, /^[a-z][a-z\d_]*$/, 'lower-case letters, digits and underscores');
  for (const each of [version, firstVersion ?? version])
    demand('version', each, /^v\d+([a-z]+\d*)?$/, 'like v1 or v2beta1');
  demand('kind', kind, /^[A-Z][A-Za-z\d]*$/, 'a capital, then letters and digits');
  demand('scope', scope, /^(cluster|partition|namespace)$/, 'cluster, partition or namespace');
  const whole = withDeclared(definition as TypeDefinition);
  for (const name of Object.keys(whole.indexes ?? {}))
    demand('index name', name, /^\w+$/, 'letters, digits and underscores');
  for (const name of whole.shortNames ?? [])
    demand('short name', name, /^[a-z][a-z\d-]*$/, 'lower-case letters, digits and hyphens');
  for (const { path } of whole.columns ?? [])
    demand(
      "column's path",
      path,
      /^(data|status|labels|metadata|condition)\../,
      'like data.FIELD, status.FIELD or condition.TYPE',
    );
  const id = `${group}.${version}.${kind}`;
  const base = whole.conversion?.from;
  if (base) checkVersionOf(base, whole, id);
  const storedUnder = firstVersion ? inVersion(id, firstVersion) : base && (base.storedUnder ?? base.id);
  return { ...whole, id, storedUnder: storedUnder === id ? undefined : storedUnder } as ResourceType<S, Index, T>;
}

/**
 * The `conversion` of a type that is another version of `from`. Without the functions, the mappings that its .proto
 * file declares are used. They need not be lossless: the server keeps what the stored version has no place for.
 */
export function conversionFrom<B extends DescMessage, S extends DescMessage>(
  from: ResourceType<B>,
  functions?: {
    up(data: Readonly<MessageShape<B>>): MessageInitShape<S>;
    down(data: Readonly<MessageShape<S>>): MessageInitShape<B>;
  },
): Conversion<S> {
  return { from, ...functions };
}

function checkVersionOf(base: ResourceType, later: TypeDefinition, id: string): void {
  if (
    base.group !== later.group ||
    base.kind !== later.kind ||
    base.scope !== later.scope ||
    base.version === later.version
  )
    throw invalid(`${id} can be a version of ${base.id} only with the same group, kind and scope, and another version`);
  // Each version's own hooks guard the requests for it, so one without them would be a way round the other's.
  const guard = (['authorize', 'redact', 'listPermission'] as const).find((hook) => !base[hook] !== !later[hook]);
  if (guard) throw invalid(`either both of ${base.id} and ${id} must have ${guard}, or neither`);
}

/** Defines a command. List it in a module, and call it from a route with `request.run`. */
export function defineCommand<I extends DescMessage, O extends DescMessage>(command: Command<I, O>): Command<I, O> {
  return command;
}

/** Defines a named query. List it in a module, and call it from a route with `request.ask`. */
export function defineQuery<I extends DescMessage, O extends DescMessage>(query: Query<I, O>): Query<I, O> {
  return query;
}

/** Defines a procedure. List it in a module, and call it from a route with `request.perform`. */
export function defineProcedure<I extends DescMessage, O extends DescMessage>(
  procedure: Procedure<I, O>,
): Procedure<I, O> {
  return procedure;
}

/** Defines a reaction to the changes of a type, which may be another module's. */
export function defineReaction<S extends DescMessage = DescMessage>(reaction: Reaction<S>): Reaction<S> {
  return reaction;
}

function demand(what: string, value: string, pattern: RegExp, rule: string): void {
  if (!pattern.test(value)) throw invalid(`the ${what} of a type must be ${rule}, and ${quote(String(value))} is not`);
}
