import { type Node as NodeData, NodeSchema } from '../../../gen/praetor/catalog/v1/node_pb.js';
import { defineType, type Resource, type View } from '../../../sdk/authoring.js';
import { isUuid } from '../../lib/uuid.js';

/** A machine. Its name keeps its letter case, but look-ups ignore that. */
export const Node = defineType({
  group: 'catalog',
  version: 'v1',
  kind: 'Node',
  schema: NodeSchema,
  scope: 'partition',
  finalizers: false,
  indexes: {
    name: (_, name) => name.toLowerCase(),
    id: ({ id }) => id || undefined,
  },
  validateName(name) {
    if (name.includes('"')) throw new Error('it cannot hold a double quote');
  },
  mutate: (data) => ({ ...data, id: data.id.toLowerCase() }),
  validate({ id, address }, { key, view }) {
    if (address === '') throw new Error('a node needs an address');
    if (id !== '' && !isUuid(id)) throw new Error('the id must be a UUID');
    const twins = [findNode(view, key.name), ...view.list(Node, { match: { index: 'id', value: id } })];
    const twin = twins.find((other) => other && other.id.name !== key.name);
    if (twin)
      throw new Error(`the node ${JSON.stringify(twin.id.name)} has that id, or that name in another letter case`);
  },
  authorize: ({ key, access }, authorizer) =>
    authorizer.allows({ kind: 'node', namespace: '', name: key.name, access }),
});

export function findNode(view: View, name: string): Resource<NodeData> | undefined {
  return view.list(Node, { match: { index: 'name', value: name.toLowerCase() } })[0];
}

/** Consul's routes take a node's ID in place of its name. */
export function findNodeByNameOrId(view: View, text: string): Resource<NodeData> | undefined {
  const named = findNode(view, text);
  return named || !isUuid(text) ? named : view.list(Node, { match: { index: 'id', value: text.toLowerCase() } })[0];
}
