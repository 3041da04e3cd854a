// A service's instances, joined with their nodes and checks. The join is made as the system, and shared by all callers.
import { create } from '@bufbuild/protobuf';
import { type Instance as InstanceMessage, InstanceSchema } from '../../../gen/praetor/catalog/v1/calls_pb.js';
import type { Check as CheckData } from '../../../gen/praetor/catalog/v1/check_pb.js';
import type { Node as NodeData } from '../../../gen/praetor/catalog/v1/node_pb.js';
import type { Service as ServiceData } from '../../../gen/praetor/catalog/v1/service_pb.js';
import type { Derivation, Resource, View } from '../../../sdk/authoring.js';
import { type Steps, visiting } from '../../lib/async/steps.js';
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

export type OnNode = Omit<ServiceInstance, 'checks'>;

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
export const INSTANCES_PER_STEP = 128;
/** A query for fewer is a short one, which starts afresh after each change. */
const MANY_INSTANCES = 1000;

export function* joiningPlaces(system: View, wanted: Wanted): Steps<OnNode[]> {
  const found = yield* joiningNodes(system, wanted);
  if (found.length <= MANY_INSTANCES) return found;
  const placed: OnNode[] = [];
  yield* visiting(found, 8 * INSTANCES_PER_STEP, (each) => placed.push(internedPlaced(each)));
  return placed;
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

export function* servicesFor(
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

export function* joiningChecks(system: View, wanted: Wanted): Steps<ServiceInstance[]> {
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

/**
 * Returns a function that gives the same object for an instance that has not changed since the last join. The instance
 * then keeps its part of each answer.
 */
function interning<T extends OnNode & Partial<ServiceInstance>>(): (instance: T) => T {
  const latest = new WeakMap<Resource<ServiceData>, T>();
  return (instance) => {
    const { node, service, checks = [] } = instance;
    const known = latest.get(service);
    const former = known?.checks ?? [];
    if (known?.node === node && former.length === checks.length && former.every((check, n) => check === checks[n]))
      return known;
    latest.set(service, instance);
    return instance;
  };
}

const [interned, internedPlaced] = [interning<ServiceInstance>(), interning<OnNode>()];

/**
 * By far the commonest changes are that of a check's status or output, and the status that the health controller then
 * writes to the instance. For any other, the join is made again.
 */
function keepsJoin(replaced: ReadonlyMap<Resource, Resource>): boolean {
  return [...replaced].every(([before, after]) => {
    if (after.id.type === Service.id || after.id.type === Node.id) return before.modifyIndex === after.modifyIndex;
    if (after.id.type !== Check.id) return false;
    const [was, is] = [before.data as CheckData, after.data as CheckData];
    return was.serviceId === is.serviceId && was.serviceName === is.serviceName;
  });
}

/** Returns the `update` of a derived list. `renew` makes an item anew, given the present form of each resource. */
function updating<T extends OnNode & Partial<ServiceInstance>>(
  renew: (former: T, present: <R extends Resource>(resource: R) => R) => T,
): NonNullable<Derivation<T[]>['update']> {
  return function* (former, replaced) {
    if (!keepsJoin(replaced)) return undefined;
    const isReplaced = (resource: Resource): boolean => replaced.has(resource);
    const present = <R extends Resource>(resource: R): R => (replaced.get(resource) as R | undefined) ?? resource;
    const items: T[] = [];
    yield* visiting(former, 8 * INSTANCES_PER_STEP, (each) => {
      const hasChanged = isReplaced(each.service) || isReplaced(each.node) || each.checks?.some(isReplaced);
      items.push(hasChanged ? renew(each, present) : each);
    });
    return items;
  };
}

export const updatePlaced = updating<OnNode>(({ node, service }, present) => ({
  node: present(node),
  service: present(service),
}));

export const updateInstances = updating<ServiceInstance>(({ node, service, checks }, present) =>
  interned({ node: present(node), service: present(service), checks: checks.map(present) }),
);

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
