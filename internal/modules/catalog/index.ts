import { defineModule, type Module } from '../../../sdk/authoring.js';
import { Node } from './node.js';
import { type OwnNode, ownNodeController } from './own-node.js';
import { catalogRoutes } from './routes.js';

/** The catalog: the type catalog.v1.Node, with this server's own node in it. */
export function catalogModule(datacenter: string, own: OwnNode): Module {
  return defineModule({ types: [Node], controllers: [ownNodeController(own)], routes: catalogRoutes(datacenter) });
}
