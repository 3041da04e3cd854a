// Refuses a change of the registered types that would lose or misread what is stored.
import { create, type Message, toBinary } from '@bufbuild/protobuf';
import { type Empty, EmptySchema } from '@bufbuild/protobuf/wkt';
import type { TypeDefinition as Definition } from '../../../gen/praetor/core/v1/type_definition_pb.js';
import { PraetorError, type Resource, type ResourceType, TypeStorage, type View } from '../../../sdk/authoring.js';
import { messageOf, quote } from '../../lib/errors.js';
import { breakIn } from './compatibility.js';
import { compile, newViolation, unpacked } from './compile.js';
import { baseOf, type Definitions, nameOf, typedOf } from './served.js';

/** How long stored resources may be checked, since all writes wait meanwhile. The CLI checks new rules on the rest. */
const CHECK_MS = 100;
const CHECK_PAGE = 256;

/** The registered types, as of one view. */
export interface Registered {
  readonly view: View;
  readonly definitions: Definitions;
  /** All versions of a definition's kind. */
  versionsOf(definition: Definition): Definition[];
}

export function firstVersionOf({ firstVersion, version }: Definition): string {
  return firstVersion || version;
}

/** The checks of a definition that declares itself a version of another. */
export function checkVersion(registered: Registered, next: Definition, old: Definition | undefined): void {
  const { view, definitions } = registered;
  const wanted = compile(next).options.versionOf?.version;
  if (wanted === undefined) return;
  const base = baseOf(next, definitions);
  const wasVersionOf = old?.firstVersion ? compile(old).options.versionOf?.version : undefined;
  if (!base && wanted !== wasVersionOf)
    throw new Error(`it is declared a version of ${next.group}.${wanted}.${next.kind}, which must be registered first`);
  for (let earlier = base; earlier; earlier = baseOf(earlier, definitions))
    if (earlier.version === next.version) throw new Error('it would be converted from itself');
  if (!base) return;
  const [from, to] = [typedOf(base, definitions), typedOf(next, definitions)];
  const fault = from.status && (to.status ? breakIn(from.status, to.status) : 'it names no status message');
  if (fault) throw new Error(`the versions of a kind share their statuses, and ${fault}`);
  checkSome(view, base, ({ id, data }) => {
    try {
      const converted = create(to.schema, to.conversion?.up?.(unpacked(from.schema, data)));
      compile(next).check(converted);
      to.conversion?.down?.(converted as Message);
    } catch (error) {
      throw new PraetorError(
        'failed_precondition',
        `${quote(id.name)} has no valid form in ${to.id}: ${messageOf(error)}`,
      );
    }
  });
}

export function checkChange(registered: Registered, old: Definition, next: Definition): void {
  const { view, definitions } = registered;
  const refuse = (reason: string): never => {
    throw new PraetorError(
      'failed_precondition',
      `the change would break the stored data of ${compile(old).id}: ${reason}`,
    );
  };
  const isShared = registered.versionsOf(old).length > 1;
  if (!hasResources(view, old) && !isShared) return;
  const fixed = (['kind', 'scope', 'message'] as const).find((field) => old[field] !== next[field]);
  if (fixed) refuse(`its ${fixed} is ${old[fixed]}`);
  if (old.firstVersion !== next.firstVersion || baseOf(old, definitions) !== baseOf(next, definitions))
    refuse('whether it is a version of another type, and of which, cannot change');
  if (!hasResources(view, old)) return;
  const [before, after] = [typedOf(old, definitions).status, typedOf(next, definitions).status];
  const fault =
    breakIn(compile(old).schema, compile(next).schema) ??
    (before && (after ? breakIn(before, after) : 'it has a status message'));
  if (fault) refuse(fault);
  checkSome(view, old, ({ id, data }) => {
    const violation = newViolation(compile(old), compile(next), toBinary(EmptySchema, data as Empty));
    if (violation) refuse(`${quote(id.name)} would be invalid: ${violation}`);
  });
}

export function checkRemoval({ view, definitions, versionsOf }: Registered, definition: Definition): void {
  const { id } = compile(definition);
  const refuse = (reason: string): never => {
    throw new PraetorError('failed_precondition', `${id} ${reason}`);
  };
  const others = versionsOf(definition).filter(({ version }) => version !== definition.version);
  const neighbours = others.filter(
    (other) => baseOf(other, definitions) === definition || baseOf(definition, definitions) === other,
  );
  if (neighbours.length > 1)
    refuse(`is needed to convert between ${neighbours.map(({ version }) => version).join(' and ')}`);
  if (!hasResources(view, definition)) return;
  if (others.length === 0) refuse('still has resources: delete them first');
  const storage = view.get(TypeStorage, nameOf(definition, firstVersionOf(definition)))?.data;
  const stored = [storage?.storedVersion, firstVersionOf(definition)].find(
    (name) => name && definitions(nameOf(definition, name)),
  );
  if (storage?.migrating || stored === definition.version || stored === undefined)
    refuse(`may still be the stored version of some resources: first run "praetor type migrate" to another version`);
}

/** The type as the server runs it, once its definition has been committed. Before that it has no resources. */
function servedType(view: View, definition: Definition): ResourceType | undefined {
  return view.types().find(({ id, runtimeSchema }) => runtimeSchema && id === compile(definition).id);
}

function hasResources(view: View, definition: Definition): boolean {
  const type = servedType(view, definition);
  try {
    return type !== undefined && view.list(type, { namespace: '*', limit: 1 }).length > 0;
  } catch {
    // There is one, and it cannot be converted. That must not stand in the way of a corrected mapping.
    return true;
  }
}

/** It stops at a resource that cannot be converted to the definition's version. */
function checkSome(view: View, definition: Definition, check: (resource: Resource) => void): void {
  const type = servedType(view, definition);
  const deadline = performance.now() + CHECK_MS;
  const pageAfter = (after: Resource['id'] | undefined): Resource[] => {
    try {
      return type ? view.list(type, { namespace: '*', after, limit: CHECK_PAGE }) : [];
    } catch {
      return [];
    }
  };
  for (let page = pageAfter(undefined); page.length > 0; page = pageAfter(page.at(-1)?.id))
    for (const resource of page) {
      check(resource);
      if (performance.now() >= deadline) return;
    }
}
