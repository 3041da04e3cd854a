// Links to policies and roles are IDs. A link to a deleted object is ignored until a controller removes it.
import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import type { Json, Resource, ResourceKey, ResourceType, View } from '../../../sdk/authoring.js';
import { quote } from '../../lib/errors.js';
import { converted, shape } from '../../lib/json/shape.js';

type Named<S extends DescMessage> = ResourceType<S, 'name'>;

export function named<S extends DescMessage>(
  view: View,
  type: Named<S>,
  name: string,
  namespace?: string,
): Resource<MessageShape<S>> | undefined {
  return view.list(type, { namespace, match: { index: 'name', value: name.toLowerCase() } })[0];
}

export function checkNameIsFree<S extends DescMessage>(
  view: View,
  type: Named<S>,
  name: string,
  key: ResourceKey,
): void {
  const twin = named(view, type, name, key.namespace);
  if (twin && twin.id.name !== key.name)
    throw new Error(`a ${type.kind.toLowerCase()} with the name ${quote(name)} already exists`);
}

/**
 * Resolves IDs and names to unique IDs. A new link must have a target. An existing link whose target is gone is
 * dropped.
 */
export function resolveLinks<S extends DescMessage>(
  view: View,
  type: Named<S>,
  namespace: string,
  given: readonly string[],
  previous: readonly string[] = [],
): string[] {
  const ids = given.flatMap((text) => {
    const found = view.get(type, { namespace, name: text.toLowerCase() });
    if (!found && previous.includes(text)) return [];
    const id = (found ?? named(view, type, text, namespace))?.id.name;
    if (!id) throw new Error(`there is no ${type.kind.toLowerCase()} ${quote(text)} in the namespace ${namespace}`);
    return id;
  });
  return [...new Set(ids)];
}

export function linked<S extends DescMessage>(
  view: View,
  type: ResourceType<S>,
  namespace: string,
  ids: readonly string[],
): Resource<MessageShape<S>>[] {
  return ids.flatMap((name) => view.system.get(type, { namespace, name }) ?? []);
}

export const linksShape = shape.list(
  converted(shape.object({ ID: shape.string, Name: shape.string }), ({ ID, Name }) => ID || Name),
);

/** Nothing if there are none. */
export function linksJson(targets: readonly { id: ResourceKey; data: { name: string } }[]): Json | undefined {
  return targets.length > 0 ? targets.map(({ id, data }) => ({ ID: id.name, Name: data.name })) : undefined;
}
