import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { CoordinateUpdateSchema } from '../../../gen/praetor/catalog/v1/calls_pb.js';
import { type Coordinate as CoordinateData, CoordinateSchema } from '../../../gen/praetor/catalog/v1/node_pb.js';
import { defineCommand, defineType, PraetorError, type View } from '../../../sdk/authoring.js';
import { type Steps, visiting } from '../../lib/async/steps.js';
import { sorting } from '../../lib/collections/sort.js';
import { DIMENSIONS, distance } from '../../lib/net/vivaldi.js';
import { checkLowerCase, nodeKey } from './keys.js';
import { Node, onNode, requireNode } from './node.js';

const ITEMS_PER_STEP = 256;

/** A node's network coordinate, as its agent last reported it. */
export const Coordinate = defineType({
  group: 'catalog',
  version: 'v1',
  kind: 'Coordinate',
  schema: CoordinateSchema,
  scope: 'partition',
  allowsFinalizers: false,
  validateName: checkLowerCase,
  mutate: (data, { key, view }) => ({ ...data, node: requireNode(view, key.name).data.name }),
  validate: (data) => checkCoordinate(data),
  authorize: ({ key, access, data }, authorizer) => authorizer.allows(onNode(data?.node ?? key.name, access)),
});

export const updateCoordinate = defineCommand({
  name: 'catalog.update-coordinate',
  input: CoordinateUpdateSchema,
  output: EmptySchema,
  run(tx, { node, coordinate }) {
    checkCoordinate(coordinate);
    tx.demand(onNode(node, 'write'));
    // An agent may report before it has registered, or just after it was removed.
    if (tx.system.get(Node, nodeKey(node))) tx.write(Coordinate, { name: nodeKey(node), data: coordinate });
    return {};
  },
});

/**
 * Returns each node's distance from `origin`, or undefined if that has no coordinate. A node without a coordinate is
 * infinitely far.
 */
export function distancesFrom(view: View, origin: string | undefined): ((node: string) => number) | undefined {
  const placeOf = (node: string): CoordinateData | undefined => view.system.get(Coordinate, nodeKey(node))?.data;
  const from = origin ? placeOf(origin) : undefined;
  if (!from) return undefined;
  return (node) => {
    const to = placeOf(node);
    return to ? distance(from, to) : Number.POSITIVE_INFINITY;
  };
}

/** Sorts by the distance from the node `origin`. Those that are equally far keep their order. */
export function* sortingByDistance<T>(
  view: View,
  origin: string | undefined,
  items: T[],
  nodeOf: (item: T) => string,
): Steps<T[]> {
  const distanceTo = distancesFrom(view, origin);
  if (!distanceTo) return items;
  const ofNode = new Map<string, number>();
  const placed: { item: T; seconds: number }[] = [];
  yield* visiting(items, ITEMS_PER_STEP, (item) => {
    const node = nodeOf(item);
    const seconds = ofNode.get(node) ?? distanceTo(node);
    ofNode.set(node, seconds);
    placed.push({ item, seconds });
  });
  const sorted = yield* sorting(placed, (a, b) => (a.seconds === b.seconds ? 0 : a.seconds - b.seconds));
  return sorted.map(({ item }) => item);
}

function checkCoordinate(coordinate: CoordinateData | undefined): asserts coordinate {
  const { vector = [], error, adjustment, height } = coordinate ?? {};
  if (vector.length === DIMENSIONS && [...vector, error, adjustment, height].every(Number.isFinite)) return;
  throw new PraetorError(
    'invalid_argument',
    `Coord.Vec needs ${DIMENSIONS} dimensions, and all numbers must be finite`,
  );
}
