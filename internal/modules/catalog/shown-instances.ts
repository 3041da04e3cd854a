// A service's instances as one caller may see them.
import type { Check as CheckData } from '../../../gen/praetor/catalog/v1/check_pb.js';
import type { Resource, View } from '../../../sdk/authoring.js';
import { isSteps, type Steps, visiting } from '../../lib/async/steps.js';
import { Check } from './check.js';
import {
  INSTANCES_PER_STEP,
  joiningChecks,
  joiningPlaces,
  type OnNode,
  type ServiceInstance,
  servicesFor,
  updateInstances,
  updatePlaced,
  type Wanted,
} from './instances.js';
import { Node } from './node.js';
import { Service } from './service.js';

/** In order of node and ID. Those that the caller may not read, or whose node it may not, are left out. */
export function* placing(view: View, wanted: Wanted): Steps<OnNode[]> {
  const compute = (system: View): Steps<OnNode[]> => joiningPlaces(system, wanted);
  const all = (yield* mayRead(view, wanted))
    ? yield* view.derive({ key: `catalog.placed ${keyOf(wanted)}`, compute, update: updatePlaced })
    : [];
  const shown: OnNode[] = [];
  yield* visiting(all, INSTANCES_PER_STEP, (each) => {
    const placed = asShown(view, each);
    if (placed) shown.push(placed);
  });
  return shown;
}

/** As `placing`, with their checks. The instances are shared with other callers, and must not be changed. */
export function* findingInstances(view: View, wanted: Wanted): Steps<ServiceInstance[]> {
  const all = yield* sharedInstances(view, wanted);
  const shown: ServiceInstance[] = [];
  for (let start = 0; start < all.length; start += INSTANCES_PER_STEP)
    yield* showing(view, all.slice(start, start + INSTANCES_PER_STEP), (part) => shown.push(...part));
  return shown;
}

/** As `findingInstances`, through `View.mapInParts`. A query may call it only once. */
export function* findingInParts<R>(
  view: View,
  wanted: Wanted,
  map: (part: ServiceInstance[]) => R | Steps<R>,
): Steps<R[]> {
  const all = yield* sharedInstances(view, wanted);
  return yield* view.mapInParts('catalog.instances', all, (part) => showing(view, part, map));
}

function* sharedInstances(view: View, wanted: Wanted): Steps<ServiceInstance[]> {
  if (!(yield* mayRead(view, wanted))) return [];
  const compute = (system: View): Steps<ServiceInstance[]> => joiningChecks(system, wanted);
  return yield* view.derive({ key: `catalog.instances ${keyOf(wanted)}`, compute, update: updateInstances });
}

function* showing<R>(
  view: View,
  part: readonly ServiceInstance[],
  map: (part: ServiceInstance[]) => R | Steps<R>,
): Steps<R> {
  const isAsStored = (check: Resource<CheckData>): boolean => view.ifReadable(Check, check) === check;
  const shown: ServiceInstance[] = [];
  for (const each of part) {
    const instance = asShown(view, each);
    if (!instance) continue;
    if (instance.checks.every(isAsStored)) shown.push(instance);
    else shown.push({ ...instance, checks: instance.checks.flatMap((check) => view.ifReadable(Check, check) ?? []) });
  }
  yield;
  const result = map(shown);
  return isSteps(result) ? yield* result : result;
}

function keyOf({
  service,
  namespace,
  connect = false,
  ingress = false,
  kind = '',
  tags = [],
  nodeMeta = [],
}: Wanted): string {
  return JSON.stringify([service, namespace, connect, ingress, kind, tags, nodeMeta]);
}

/** False if the caller can see no instance. Its answer then depends on no node and no check. */
function* mayRead(view: View, wanted: Wanted): Steps<boolean> {
  const { service, namespace = view.namespace, connect, ingress, kind } = wanted;
  if (kind || view.allows({ kind: 'service', namespace, name: service, access: 'read' })) return true;
  // Proxies and gateways have other names, so reading them does not check the rule for the service itself.
  if (connect || ingress) return false;
  // A rule may be for another letter case of the name, or for one of all namespaces.
  return (yield* servicesFor(view, wanted)).length > 0;
}

function asShown<T extends OnNode>(view: View, instance: T): T | undefined {
  const service = view.ifReadable(Service, instance.service);
  const node = service && view.ifReadable(Node, instance.node);
  if (!service || !node) return undefined;
  return service === instance.service && node === instance.node ? instance : { ...instance, service, node };
}
