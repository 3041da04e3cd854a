import { create } from '@bufbuild/protobuf';
import { type Instance as InstanceMessage, InstanceSchema } from '../../../gen/praetor/catalog/v1/calls_pb.js';
import type { Check as CheckData } from '../../../gen/praetor/catalog/v1/check_pb.js';
import type { Node as NodeData } from '../../../gen/praetor/catalog/v1/node_pb.js';
import type { Service as ServiceData } from '../../../gen/praetor/catalog/v1/service_pb.js';
import type { Resource, View } from '../../../sdk/authoring.js';
import { type Steps, stepsOf, visiting } from '../../lib/async/steps.js';
import { sorting } from '../../lib/collections/sort.js';
import { compareNative } from '../../lib/text/byte-order.js';
import { Check, checksOf } from './check.js';
import { keyOnNode, nodeKey } from './keys.js';
import { type GatewayKind, meshes } from './mesh.js';
import { Node } from './node.js';
import { Service } from './service.js';

/** What /v1 shows of a resource. */
export interface Stored<Data> {
  /** A node in a query's answer has none. */
  readonly id?: { readonly namespace: string } | undefined;
  readonly data: Data;
  readonly createIndex: number;
  readonly modifyIndex: number;
}

/** An instance of a service, on its node. */
export interface Placed {
  readonly node: Stored<NodeData>;
  readonly service: Stored<ServiceData>;
}

/** The same, with its node's checks and then its own. */
export interface Instance extends Placed {
  readonly checks: Stored<CheckData>[];
}

/** One instance of a service, as /v1/health/service shows it. */
export interface ServiceInstance {
  readonly node: Resource<NodeData>;
  readonly service: Resource<ServiceData>;
  /** Its node's checks, and then its own. */
  readonly checks: Resource<CheckData>[];
}

type OnNode = Omit<ServiceInstance, 'checks'>;

/** Which instances of a service are wanted. */
export interface Wanted {
  readonly service: string;
  /** By default, the view's. */
  readonly namespace?: string;
  /** Instead of the service's own instances, select its proxies, native instances and terminating gateways. */
  readonly connect?: boolean;
  /** Instead, select the ingress gateways that route to the service. */
  readonly ingress?: boolean;
  /** Instead, select all instances of this kind, whatever their names. */
  readonly kind?: string;
  /** They must have all of these, in any letter case. */
  readonly tags?: readonly string[];
  readonly nodeMeta?: readonly (readonly [key: string, value: string])[];
}

/** About as much work as one step of `View.scan`. */
const INSTANCES_PER_STEP = 128;
/** A query for fewer is a short one, which starts afresh after each change. */
const MANY_INSTANCES = 1000;

/** In order of node and ID. Those that the caller may not read, or whose node it may not, are left out. */
export function* placing(view: View, wanted: Wanted): Steps<OnNode[]> {
  const compute = (system: View): Steps<OnNode[]> => joiningNodes(system, wanted);
  const all = (yield* mayRead(view, wanted))
    ? yield* view.derive({ key: `catalog.placed ${keyOf(wanted)}`, compute })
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
  const parts = yield* findingInParts(view, wanted, (part) => part);
  return ([] as ServiceInstance[]).concat(...parts);
}

/** As `findingInstances`, through `View.mapInParts`. In one query, the same `wanted` must always come with the same `map`. */
export function* findingInParts<R>(
  view: View,
  wanted: Wanted,
  map: (part: ServiceInstance[]) => R | Steps<R>,
): Steps<R[]> {
  if (!(yield* mayRead(view, wanted))) return [];
  const key = `catalog.instances ${keyOf(wanted)}`;
  const all = yield* view.derive({ key, compute: (system) => joiningChecks(system, wanted), update: replacingChecks });
  const isAsStored = (check: Resource<CheckData>): boolean => view.ifReadable(Check, check) === check;
  return yield* view.mapInParts(key, all, function* (part) {
    const shown: ServiceInstance[] = [];
    for (const each of part) {
      const instance = asShown(view, each);
      if (!instance) continue;
      if (instance.checks.every(isAsStored)) shown.push(instance);
      else shown.push({ ...instance, checks: instance.checks.flatMap((check) => view.ifReadable(Check, check) ?? []) });
    }
    yield;
    return yield* stepsOf(map(shown));
  });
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

function* joiningNodes(system: View, wanted: Wanted): Steps<OnNode[]> {
  const { nodeMeta = [] } = wanted;
  const tags = [...lowerCased(wanted.tags ?? [])];
  const found: OnNode[] = [];
  let node: Resource<NodeData> | undefined;
  yield* visiting(yield* servicesFor(system, wanted), INSTANCES_PER_STEP, (service) => {
    const own = tags.length > 0 && lowerCased(service.data.tags);
    if (own && !tags.every((tag) => own.has(tag))) return;
    if (node?.data.name !== service.data.node) node = system.get(Node, nodeKey(service.data.node));
    if (node && hasMeta(node.data, nodeMeta)) found.push({ node, service });
  });
  return yield* sorting(found, (a, b) => compareNative(a.node.id.name, b.node.id.name));
}

function* servicesFor(
  view: View,
  { service, namespace = view.namespace, connect, ingress, kind }: Wanted,
): Steps<Resource<ServiceData>[]> {
  const found: Resource<ServiceData>[] = [];
  const add = (index: 'name' | 'connect' | 'kind', value: string, where = namespace, ofKind?: GatewayKind): Steps =>
    view.scan(Service, { namespace: where, match: { index, value: value.toLowerCase() } }, (each) => {
      if (!ofKind || each.data.kind === ofKind) found.push(each);
    });
  if (kind || !(connect || ingress)) {
    yield* kind ? add('kind', kind) : add('name', service);
    return found;
  }
  if (!ingress) yield* add('connect', service);
  const gatewayKind = ingress ? 'ingress-gateway' : 'terminating-gateway';
  for (const mesh of view.extensions(meshes))
    for (const gateway of mesh.gatewaysFor(view.system, gatewayKind, { namespace, name: service }))
      yield* add('name', gateway.name, gateway.namespace, gatewayKind);
  return found;
}

function* joiningChecks(system: View, wanted: Wanted): Steps<ServiceInstance[]> {
  const bySubject = new Map<string, Resource<CheckData>[]>();
  const file = (check: Resource<CheckData>): void => {
    const subject = subjectOf(check, check.data.serviceId);
    if (!bySubject.get(subject)?.push(check)) bySubject.set(subject, [check]);
  };
  const scanned = new Set<string>();
  const instances: ServiceInstance[] = [];
  const placed = yield* joiningNodes(system, wanted);
  for (const { node, service } of placed) {
    const [{ namespace }, value, { name }] = [service.id, service.data.name.toLowerCase(), node.data];
    if (scanned.size < scanned.add(`${namespace} ${value}`).size)
      yield* system.scan(Check, { namespace, match: { index: 'service', value } }, file);
    const ofNode = bySubject.get(keyOnNode(name)) ?? system.list(Check, checksOf(name));
    bySubject.set(keyOnNode(name), ofNode);
    const checks = ofNode.concat(bySubject.get(subjectOf(service, service.data.id)) ?? []);
    const instance = { node, service, checks };
    if (instances.push(placed.length > MANY_INSTANCES ? interned(instance) : instance) % INSTANCES_PER_STEP === 0)
      yield;
  }
  return instances;
}

/** The latest instance that was made for each of a large service's resources. */
const latestInstances = new WeakMap<Resource<ServiceData>, ServiceInstance>();

/** An instance that has not changed stays the same object when the join is made again, and so keeps its part of each answer. */
function interned(instance: ServiceInstance): ServiceInstance {
  const { node, service, checks } = instance;
  const known = latestInstances.get(service);
  if (
    known?.node === node &&
    known.checks.length === checks.length &&
    known.checks.every((check, n) => check === checks[n])
  )
    return known;
  latestInstances.set(service, instance);
  return instance;
}

/** By far the commonest change is that of a check's status or output. For any other, the join is made again. */
function* replacingChecks(
  former: readonly ServiceInstance[],
  replaced: ReadonlyMap<Resource, Resource>,
): Steps<ServiceInstance[] | undefined> {
  const checks = replaced as ReadonlyMap<Resource<CheckData>, Resource<CheckData>>;
  for (const [before, after] of checks) {
    if (after.id.type !== Check.id) return undefined;
    if (before.data.serviceId !== after.data.serviceId || before.data.serviceName !== after.data.serviceName)
      return undefined;
  }
  const isReplaced = (check: Resource<CheckData>): boolean => checks.has(check);
  const instances: ServiceInstance[] = [];
  yield* visiting(former, 8 * INSTANCES_PER_STEP, (each) => {
    const { node, service, checks: own } = each;
    instances.push(
      own.some(isReplaced) ? interned({ node, service, checks: own.map((check) => checks.get(check) ?? check) }) : each,
    );
  });
  return instances;
}

function subjectOf({ id, data }: Stored<ServiceData | CheckData>, serviceId: string): string {
  return `${id?.namespace} ${keyOnNode(data.node, serviceId)}`;
}

/** Instances for a query's answer. Making the messages takes about as long as finding them. */
export function* messagesOf(instances: readonly ServiceInstance[]): Steps<InstanceMessage[]> {
  const messages: InstanceMessage[] = [];
  yield* visiting(instances, INSTANCES_PER_STEP, (each) => messages.push(create(InstanceSchema, each)));
  return messages;
}

/** The instances in a query's answer. Protobuf calls every part optional, but the server sends them all. */
export function instancesIn(answer: { readonly instances: readonly InstanceMessage[] }): readonly Instance[] {
  return answer.instances as readonly Instance[];
}

export function hasTag({ tags }: ServiceData, wanted: string): boolean {
  const lowerCase = wanted.toLowerCase();
  return tags.some((tag) => tag.toLowerCase() === lowerCase);
}

function lowerCased(tags: readonly string[]): Set<string> {
  return new Set(tags.map((tag) => tag.toLowerCase()));
}

export function hasMeta({ meta }: NodeData | ServiceData, pairs: NonNullable<Wanted['nodeMeta']>): boolean {
  return pairs.every(([key, value]) => Object.hasOwn(meta, key) && meta[key] === value);
}
