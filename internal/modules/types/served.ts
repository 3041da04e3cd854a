// Turns stored definitions into the types that the server runs.
import { type Message, toJson } from '@bufbuild/protobuf';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import type { TypeDefinition as Definition } from '../../../gen/praetor/core/v1/type_definition_pb.js';
import type { Resource, ResourceType, View } from '../../../sdk/authoring.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { invalid, orInvalid, quote } from '../../lib/errors.js';
import { registryOf } from '../../lib/protobuf/annotations.js';
import { compile, defineFrom, packed, unpacked } from './compile.js';

/** Finds a definition by its name. */
export type Definitions = (lowerCaseId: string) => Definition | undefined;

interface Built {
  /** With the real schema. */
  readonly typed: ResourceType;
  served?: ResourceType;
}

const built = new WeakMap<Definition, Built>();

export function nameOf({ group, version, kind }: Definition, otherVersion = version): string {
  return `${group}.${otherVersion}.${kind}`.toLowerCase();
}

/** The definition of the version that this one is converted from, if that is registered. */
export function baseOf(definition: Definition, definitions: Definitions): Definition | undefined {
  // Release 0.1.0 stored options without acting on them, and such a definition has no first version.
  const version = definition.firstVersion && compile(definition).options.versionOf?.version;
  const base = version ? definitions(nameOf(definition, version)) : undefined;
  return base && (base.firstVersion || base.version) === definition.firstVersion ? base : undefined;
}

/** The same object is returned until the definition, or one that it is converted from, changes. */
export function typedOf(definition: Definition, definitions: Definitions): ResourceType {
  return build(definition, definitions).typed;
}

function build(definition: Definition, definitions: Definitions): Built {
  const baseDefinition = baseOf(definition, definitions);
  const base = baseDefinition && typedOf(baseDefinition, definitions);
  const known = built.get(definition);
  if (known && known.typed.conversion?.from === base) return known;
  const made = { typed: defineFrom(definition, base) };
  built.set(definition, made);
  return made;
}

/** `definitionsIn` reads the definitions from the view of a hook. */
export function servedOf(
  definition: Definition,
  definitions: Definitions,
  definitionsIn: (view: View) => Definitions,
): ResourceType {
  const made = build(definition, definitions);
  if (made.served) return made.served;
  const { typed } = made;
  // The registry reflects the committed state. A change or removal of the type may be ordered before this write and not
  // be committed yet.
  const current = (inView: Definitions): { type: ResourceType; check(data: Message): void } => {
    const found = inView(nameOf(definition));
    if (found?.kind !== typed.kind || found.scope !== typed.scope)
      throw invalid(`the type ${quote(typed.id)} is not registered`);
    return { type: typedOf(found, inView), check: compile(found).check };
  };
  const opened = ({ schema }: ResourceType, resource: Resource | undefined): Resource | undefined =>
    resource && { ...resource, data: unpacked(schema, resource.data) };
  made.served = {
    ...typed,
    schema: EmptySchema,
    runtimeSchema: typed.schema,
    indexes: Object.fromEntries(
      Object.entries(typed.indexes ?? {}).map(([name, valuesOf]) => [
        name,
        (data: Message, resource: string) => valuesOf(unpacked(typed.schema, data), resource),
      ]),
    ),
    // The data is normalized. One value has many encodings, and writing the same value again must change nothing.
    mutate(data, context) {
      const { type } = current(definitionsIn(context.view));
      const { schema } = type;
      const previous = opened(type, context.previous);
      const given = orInvalid(`the data is not a valid ${schema.typeName}`, () => unpacked(schema, data));
      const filled = type.mutate?.(given, { ...context, previous }) ?? given;
      return previous && sameData(previous.data, filled) ? context.previous?.data : packed(schema, filled);
    },
    validate(data, context) {
      const { type, check } = current(definitionsIn(context.view));
      const message = unpacked(type.schema, data);
      // A time out of range, or an Any of an unknown message, would fail every list that included it.
      orInvalid('the data has no form in JSON', () =>
        toJson(type.schema, message, { registry: registryOf(type.schema) }),
      );
      check(message);
      type.validate?.(message, { ...context, previous: opened(type, context.previous) });
    },
  };
  return made.served;
}
