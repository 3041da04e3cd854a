import type { DescMessage } from '@bufbuild/protobuf';
import { invalid, quote } from '../lib/errors.js';
import type { Procedure } from './call-context.js';
import type { Command, Query, Reaction, ResourceType, TypeDefinition } from './contracts.js';

/** Defines a kind of resource. List it in a module to have it served. */
export function defineType<S extends DescMessage, Index extends string = never>(
  definition: TypeDefinition<S, Index>,
): ResourceType<S, Index> {
  const { group, version, kind, scope, indexes } = definition;
  demand('group', group, /^[a-z][a-z\d_]*$/, 'lower-case letters, digits and underscores');
  demand('version', version, /^v\d+([a-z]+\d*)?$/, 'like v1 or v2beta1');
  demand('kind', kind, /^[A-Z][A-Za-z\d]*$/, 'a capital, then letters and digits');
  demand('scope', scope, /^(cluster|partition|namespace)$/, 'cluster, partition or namespace');
  for (const name of Object.keys(indexes ?? {})) demand('index name', name, /^\w+$/, 'letters, digits and underscores');
  return { ...definition, id: `${group}.${version}.${kind}` };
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
