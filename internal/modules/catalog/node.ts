import { type Node as NodeData, NodeSchema } from '../../../gen/praetor/catalog/v1/node_pb.js';
import { defineType, type Permission, PraetorError, type Resource, type View } from '../../../sdk/authoring.js';
import { canonicalIp } from '../../lib/net/address.js';
import { isUuid } from '../../lib/text/uuid.js';
import { checkLowerCase, nodeKey } from './keys.js';

const SHORTEST_ID_PREFIX = 2;

/** A machine. */
export const Node = defineType({
  group: 'catalog',
  version: 'v1',
  kind: 'Node',
  schema: NodeSchema,
  scope: 'partition',
  columns: [{ name: 'Address', path: 'data.address' }],
  allowsFinalizers: false,
  authorizeFirst: true,
  indexes: {
    // An ID is also indexed by its first characters, so that it can be found by a prefix.
    id: ({ id }) => (id ? [id, id.slice(0, SHORTEST_ID_PREFIX)] : undefined),
    address: ({ address }) => canonicalIp(address),
  },
  validateName: checkLowerCase,
  mutate: (data, { key }) => ({ ...data, id: data.id.toLowerCase(), name: data.name || key.name }),
  validate({ id, address, name }, { key, view, generic }) {
    if (nodeKey(name) !== key.name) throw new Error("the name in its data must be the resource's, in any letter case");
    // SkipNodeUpdate can make a node that has none.
    if (address === '' && generic) throw new Error('a node needs an address');
    if (id !== '' && !isUuid(id)) throw new Error('ID must be a UUID');
    const twin = nodeWithId(view, id);
    if (twin && twin.id.name !== key.name) throw new Error(`the node ${JSON.stringify(twin.data.name)} has that ID`);
  },
  authorize: ({ key, access, data }, authorizer) => authorizer.allows(onNode(data?.name || key.name, access)),
});

export function onNode(name: string, access: Permission['access']): Permission {
  return { kind: 'node', namespace: '', name, access };
}

export function nodeWithId(view: View, id: string): Resource<NodeData> | undefined {
  return isUuid(id) ? view.list(Node, { match: { index: 'id', value: id.toLowerCase() } })[0] : undefined;
}

/** Consul's routes take a node's ID, or the start of one, in place of its name. */
export function findNode(view: View, text: string): Resource<NodeData> | undefined {
  const key = nodeKey(text);
  const named = view.getIfReadable(Node, key);
  if (named || !/^[\da-f]{2}[\da-f-]{0,34}$/.test(key) || view.system.get(Node, key)) return named;
  if (isUuid(key)) return nodeWithId(view, key);
  const [found, another] = view
    .list(Node, { match: { index: 'id', value: key.slice(0, SHORTEST_ID_PREFIX) } })
    .filter(({ data }) => data.id.startsWith(key));
  return another ? undefined : found;
}

/** The node that a service, a check or a coordinate refers to. It throws if there is none. */
export function requireNode(view: View, name: string): Resource<NodeData> {
  const node = view.get(Node, nodeKey(name));
  if (!node) throw new PraetorError('invalid_argument', `Missing node registration: ${JSON.stringify(name)}`);
  return node;
}
