import {
  type TypeDefinition as Definition,
  TypeDefinitionSchema,
} from '../../../gen/praetor/core/v1/type_definition_pb.js';
import {
  defineController,
  defineModule,
  defineReaction,
  defineType,
  type Module,
  type ResourceType,
  TypeStorage,
  typeSource,
  type View,
} from '../../../sdk/authoring.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { quote } from '../../lib/errors.js';
import { annotatedRules } from '../../lib/protobuf/annotations.js';
import { checkChange, checkRemoval, checkVersion, firstVersionOf, type Registered } from './changes.js';
import { breakIn } from './compatibility.js';
import { compile, newViolation } from './compile.js';
import { baseOf, type Definitions, nameOf, servedOf, typedOf } from './served.js';

export { breakIn, compile, newViolation };

/**
 * These groups are reserved. Some hold types that only some servers define, and later versions may add to any of them.
 */
export const BUILT_IN_GROUPS =
  'acl ca catalog config connect core event kv mesh operator query replication session sync tenancy'.split(' ');

/** Registers a type on a running cluster. */
export const TypeDefinition: ResourceType<typeof TypeDefinitionSchema> = defineType({
  group: 'core',
  version: 'v1',
  kind: 'TypeDefinition',
  schema: TypeDefinitionSchema,
  scope: 'cluster',
  allowsFinalizers: false,
  authorizeFirst: true,
  validateName() {},
  mutate(data, { previous, view }) {
    const { options } = compile(data);
    const base = options.versionOf && definitionsIn(view)(nameOf(data, options.versionOf.version));
    // It stays after the versions before this one have been removed, whether or not the file still names them.
    const stays = !base && previous && (options.versionOf || !baseOf(previous.data, definitionsIn(view)));
    const firstVersion = base ? firstVersionOf(base) : stays ? previous.data.firstVersion : '';
    return { ...data, scope: data.scope || options.scope || base?.scope || 'namespace', firstVersion };
  },
  validate(data, { key, previous, view }) {
    const { id, schema } = compile(data);
    const registered = registeredIn(view);
    if (key.name !== id.toLowerCase()) throw new Error(`its name must be ${quote(id.toLowerCase())}`);
    if (BUILT_IN_GROUPS.includes(data.group)) throw new Error(`the group ${data.group} is Praetor's own`);
    const isTaken = ({ id, storedUnder, runtimeSchema }: ResourceType): boolean =>
      !runtimeSchema && [id, storedUnder].some((each) => each?.toLowerCase() === key.name);
    if (view.types().some(isTaken)) throw new Error('a module defines that type');
    if (!previous && !data.firstVersion && registered.versionsOf(data).length > 0)
      throw new Error('later versions are stored under that name, so it cannot be registered again');
    if (previous && sameData(previous.data, data)) return;
    checkVersion(registered, data, previous?.data);
    const { status } = typedOf(data, registered.definitions);
    for (const each of status ? [schema, status] : [schema]) annotatedRules(each);
    // The versions that are converted from this one must still fit it.
    const changed: Definitions = (name) => (name === key.name ? data : registered.definitions(name));
    for (const other of registered.versionsOf(data)) if (other.version !== data.version) typedOf(other, changed);
    if (previous) checkChange(registered, previous.data, data);
  },
  validateDelete: ({ data }, { view }) => checkRemoval(registeredIn(view), data),
  authorize: ({ access }, authorizer) => authorizer.allows({ kind: 'operator', namespace: '', name: '', access }),
});

const forgetStorage = defineReaction({
  to: TypeDefinition,
  run(tx, before, after) {
    if (!before || after) return;
    const name = nameOf(before.data, firstVersionOf(before.data));
    const storage = tx.get(TypeStorage, name)?.data;
    if (registeredIn(tx).versionsOf(before.data).length === 0) tx.delete(TypeStorage, name);
    // The kind has no resources, or else this version could not have been removed.
    else if (storage?.storedVersion === before.data.version)
      tx.write(TypeStorage, { name, data: { ...storage, storedVersion: '', migrating: false } });
  },
});

function definitionsIn(view: View): Definitions {
  return (name) => view.get(TypeDefinition, name)?.data;
}

function registeredIn(view: View): Registered {
  const versionsOf = (definition: Definition): Definition[] =>
    view
      .list(TypeDefinition, { prefix: `${definition.group}.` })
      .map(({ data }) => data)
      .filter((other) => other.kind === definition.kind && firstVersionOf(other) === firstVersionOf(definition));
  return { view, definitions: definitionsIn(view), versionsOf };
}

/** Types that are registered at run time. `onChange` is called on each server after one has come, changed or gone. */
export function typesModule(onChange: () => void): Module {
  const typeOf = (view: View, definition: Definition): ResourceType =>
    servedOf(definition, definitionsIn(view), definitionsIn);
  return defineModule({
    types: [TypeDefinition],
    reactions: [forgetStorage],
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
          return found && typeOf(view, found.data);
        },
        list: (view, group) =>
          view.list(TypeDefinition, { prefix: group && `${group}.` }).map(({ data }) => typeOf(view, data)),
      }),
    ],
  });
}
