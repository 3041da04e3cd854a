import type { Node } from '../../../gen/praetor/catalog/v1/node_pb.js';
import { defineQueryRoute, type Json, PraetorError, type Resource, type Route } from '../../../sdk/authoring.js';
import { findNodeByNameOrId } from './node.js';

export function catalogRoutes(datacenter: string): Route[] {
  return [
    defineQueryRoute({
      path: '/v1/catalog/node/*name',
      summary: 'Read a node',
      query(view, { name }) {
        if (name === '') throw new PraetorError('invalid_argument', 'Missing node name');
        const node = findNodeByNameOrId(view, name);
        // The catalog holds only nodes, so none has a service.
        return { json: node ? { Node: nodeJson(node, datacenter), Services: {} } : null };
      },
    }),
  ];
}

function nodeJson({ id, data, createIndex, modifyIndex }: Resource<Node>, datacenter: string): Json {
  return {
    ID: data.id,
    Node: id.name,
    Address: data.address,
    Datacenter: datacenter,
    TaggedAddresses: data.taggedAddresses,
    Meta: data.meta,
    CreateIndex: createIndex,
    ModifyIndex: modifyIndex,
  };
}
