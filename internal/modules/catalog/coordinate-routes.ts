import type { Coordinate as CoordinateData } from '../../../gen/praetor/catalog/v1/node_pb.js';
import {
  defineQueryRoute,
  defineRoute,
  type Json,
  jsonList,
  PraetorError,
  param,
  type Reply,
  type Resource,
  type Route,
  type View,
} from '../../../sdk/authoring.js';
import type { Steps } from '../../lib/async/steps.js';
import { coordinateUpdateShape } from './bodies.js';
import { Coordinate, updateCoordinate } from './coordinate.js';
import { coordinateJson } from './json.js';
import { nodeKey } from './keys.js';
import { required } from './params.js';

// Every node is in the one network segment, whose name is empty.
export const coordinateRoutes: Route[] = [
  defineQueryRoute({
    path: '/v1/coordinate/nodes',
    summary: 'List the network coordinates of the nodes',
    params: { segment: param.string },
    ignoresStatus: true,
    query: (view, { segment }) => (segment ? { json: [] } : { steps: listing(view) }),
  }),
  defineQueryRoute({
    path: '/v1/coordinate/node/*name',
    summary: 'Read those of one node',
    params: { segment: param.string },
    ignoresStatus: true,
    query(view, { name, segment }) {
      const found = view.get(Coordinate, nodeKey(required('node name', name)));
      return found && !segment ? { json: [rowOf(found)] } : { status: 404 };
    },
  }),
  defineRoute({
    method: 'PUT',
    path: '/v1/coordinate/update',
    summary: 'Set those of a node',
    async handle(request) {
      const { Datacenter, Node, Segment, Coord } = request.json(coordinateUpdateShape);
      if (Segment !== '') throw new PraetorError('invalid_argument', 'Praetor has no network segments');
      const coordinate = { vector: Coord.Vec, error: Coord.Error, adjustment: Coord.Adjustment, height: Coord.Height };
      await request.inDatacenter(Datacenter).run(updateCoordinate, { node: required('node name', Node), coordinate });
      return {};
    },
  }),
];

function* listing(view: View): Steps<Reply> {
  const all: Resource<CoordinateData>[] = [];
  yield* view.scan(Coordinate, {}, (each) => all.push(each));
  return { list: jsonList(all, rowOf) };
}

function rowOf({ data }: Resource<CoordinateData>): Json {
  return { Node: data.node, Segment: '', Coord: coordinateJson(data) };
}
