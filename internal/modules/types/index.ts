import { toBinary, toJson } from '@bufbuild/protobuf';
import { type Empty, EmptySchema } from '@bufbuild/protobuf/wkt';
import {
  type TypeDefinition as Definition,
  TypeDefinitionSchema,
} from '../../../gen/praetor/core/v1/type_definition_pb.js';
import {
  defineController,
  defineModule,
  defineType,
  type Module,
  PraetorError,
  type Resource,
  type ResourceType,
  typeSource,
  type View,
} from '../../../sdk/authoring.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { invalid, orInvalid, quote } from '../../lib/errors.js';
import { annotatedRules, registryOf } from '../../lib/protobuf/annotations.js';
import { breakIn } from './compatibility.js';
import { compile, newViolation, packed, unpacked } from './compile.js';

export { breakIn, compile, newViolation };

/**
 * How long stored resources may be checked against new rules, since all writes wait meanwhile. The CLI checks the rest.
 */
const RULE_CHECK_MS = 100;
const RULE_CHECK_PAGE = 256;

/**
 * These groups are reserved. Some hold types that only some servers define, and later versions may add to any of them.
 */
export const BUILT_IN_GROUPS =
  'acl ca catalog config connect core event kv mesh operator query replication session sync tenancy'.split(' ');

/** Registers a type on a running cluster. */
export const TypeDefinition = defineType({
  group: 'core',
  version: 'v1',
  kind: 'TypeDefinition',
  schema: TypeDefinitionSchema,
  scope: 'cluster',
  allowsFinalizers: false,
  authorizeFirst: true,
  validateName() {},
  mutate: (data) => ({ ...data, scope: data.scope || 'namespace' }),
  validate(data, { key, previous, view }) {
    const { type, schema } = compile(data);
    if (key.name !== type.id.toLowerCase()) throw new Error(`its name must be ${quote(type.id.toLowerCase())}`);
    if (BUILT_IN_GROUPS.includes(type.group)) throw new Error(`the group ${type.group} is Praetor's own`);
    if (view.types().some(({ id, runtimeSchema }) => !runtimeSchema && id.toLowerCase() === key.name))
      throw new Error('a module defines that type');
    annotatedRules(schema);
    if (previous && !sameData(previous.data, data)) checkChange(view, previous.data, data);
  },
  validateDelete({ data }, { view }) {
    if (hasResources(view, data))
      throw new PraetorError('failed_precondition', `${compile(data).type.id} still has resources: delete them first`);
  },
  authorize: ({ access }, authorizer) => authorizer.allows({ kind: 'operator', namespace: '', name: '', access }),
});

/** Types that are registered at run time. `onChange` is called on each server after one has come, changed or gone. */
export function typesModule(onChange: () => void): Module {
  const served = new WeakMap<Definition, ResourceType>();
  const typeOf = (definition: Definition): ResourceType => {
    const type = served.get(definition) ?? withHooks(definition);
    served.set(definition, type);
    return type;
  };
  return defineModule({
    types: [TypeDefinition],
    controllers: [
      defineController({
        name: 'core/types',
        for: TypeDefinition,
        placement: 'each-server',
        reconcile: onChange,
        reconcileAbsent: onChange,
      }),
    ],
    extensions: [
      typeSource.add({
        find(view, lowerCaseId) {
          const found = view.get(TypeDefinition, lowerCaseId);
          return found && typeOf(found.data);
        },
        list: (view) => view.list(TypeDefinition).map(({ data }) => typeOf(data)),
      }),
    ],
  });
}

function withHooks(definition: Definition): ResourceType {
  const { type } = compile(definition);
  // The registry reflects the committed state. A change or removal of the type may be ordered before this write and not
  // be committed yet.
  const current = (view: View): ReturnType<typeof compile> => {
    const found = view.get(TypeDefinition, type.id.toLowerCase())?.data;
    if (found?.kind !== type.kind || found.scope !== type.scope)
      throw invalid(`the type ${quote(type.id)} is not registered`);
    return compile(found);
  };
  return {
    ...type,
    // The data is normalized. One value has many encodings, and writing the same value again must change nothing.
    mutate(data, { previous, view }) {
      const { schema } = current(view);
      const given = orInvalid(`the data is not a valid ${schema.typeName}`, () => unpacked(schema, data));
      return previous && sameData(unpacked(schema, previous.data), given) ? previous.data : packed(schema, given);
    },
    validate(data, { view }) {
      const { schema, check } = current(view);
      const message = unpacked(schema, data);
      // A time out of range, or an Any of an unknown message, would fail every list that included it.
      orInvalid('the data has no form in JSON', () => toJson(schema, message, { registry: registryOf(schema) }));
      check(message);
    },
  };
}

function hasResources(view: View, definition: Definition): boolean {
  const { type } = compile(definition);
  return (
    view.types().some(({ id, runtimeSchema }) => runtimeSchema && id === type.id) &&
    view.list(type, { namespace: '*', limit: 1 }).length > 0
  );
}

function checkChange(view: View, old: Definition, next: Definition): void {
  if (!hasResources(view, old)) return;
  const refuse = (reason: string): never => {
    throw new PraetorError(
      'failed_precondition',
      `the change would break the stored data of ${compile(old).type.id}: ${reason}`,
    );
  };
  const fixed = (['kind', 'scope', 'message'] as const).find((field) => old[field] !== next[field]);
  if (fixed) refuse(`its ${fixed} is ${old[fixed]}`);
  const fault = breakIn(compile(old).schema, compile(next).schema);
  if (fault) refuse(fault);
  const deadline = performance.now() + RULE_CHECK_MS;
  let after: Resource['id'] | undefined;
  do {
    const page = view.list(compile(old).type, { namespace: '*', after, limit: RULE_CHECK_PAGE });
    for (const { id, data } of page) {
      const violation = newViolation(compile(old), compile(next), toBinary(EmptySchema, data as Empty));
      if (violation) refuse(`${quote(id.name)} would be invalid: ${violation}`);
      if (performance.now() >= deadline) return;
    }
    after = page.at(-1)?.id;
  } while (after);
}
