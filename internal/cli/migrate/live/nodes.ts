// A node with its services and checks, as the bridge compares and copies it. Nothing here does I/O.
import { only } from '../../../lib/json/consul-zeros.js';
import { isJsonObject, type JsonObject } from '../../../lib/json/exact.js';
import { MIRROR_META, SERF_CHECK, SERVER_SERVICE } from '../../../modules/catalog/index.js';
import { MIRROR_CHECK } from '../../../server/migration/consul-api.js';
import { checkOf, serviceOf } from '../data.js';
import { objectsIn } from '../section.js';
import type { Member } from './calls.js';

export type Side = 'consul' | 'praetor';

export interface WholeNode {
  /** The node's own fields, as /v1/catalog/register takes them. */
  readonly node: JsonObject;
  /** By their IDs. Each cluster keeps its own service of servers, since agents find those by it. */
  readonly services: ReadonlyMap<string, JsonObject>;
  readonly checks: ReadonlyMap<string, JsonObject>;
  /** The last write to any part of it. */
  readonly index: number;
}

export function wholeNodeOf(json: JsonObject): WholeNode {
  const services = objectsIn(json.Services).filter(({ ID }) => ID !== SERVER_SERVICE);
  const checks = objectsIn(json.Checks).filter(({ ServiceID }) => ServiceID !== SERVER_SERVICE);
  return {
    node: only({ ...json, NodeMeta: json.Meta }, 'ID Node Address TaggedAddresses NodeMeta'),
    services: new Map(services.map((each) => [String(each.ID), serviceOf(each)])),
    checks: new Map(checks.map((each) => [String(each.CheckID), checkOf(each)])),
    index: [json, ...services, ...checks].reduce(
      (last, { ModifyIndex }) => Math.max(last, Number(ModifyIndex ?? 0)),
      0,
    ),
  };
}

function metaOf({ node: { NodeMeta } }: WholeNode): JsonObject {
  return isJsonObject(NodeMeta) ? NodeMeta : {};
}

/** An agent removes the mark when it registers its node. So a node without one is the original. */
export function isMirrored(whole: WholeNode | undefined): boolean {
  return whole !== undefined && MIRROR_META in metaOf(whole);
}

export function isOriginal(whole: WholeNode | undefined): boolean {
  return whole !== undefined && !isMirrored(whole);
}

export function hasLiveAgent(whole: WholeNode | undefined): boolean {
  return isOriginal(whole) && whole?.checks.get(SERF_CHECK)?.Status === 'passing';
}

export interface Evidence {
  /** In Consul's pool. */
  readonly member: Member | undefined;
  readonly inConsul: WholeNode | undefined;
  readonly inPraetor: WholeNode | undefined;
  /** Consul's pool listed a Praetor agent under this name earlier. */
  readonly wasPraetor: boolean;
}

/**
 * Which side has the original of a node. 'both' is usual for a moment while a host moves to Praetor, and nothing is
 * written then. With 'neither', only mirrors are left.
 */
export function ownerOf({ member, inConsul, inPraetor, wasPraetor }: Evidence): Side | 'both' | 'neither' {
  if (member?.kind === 'praetor') return 'praetor';
  // When a host goes back, Praetor's pool takes seconds to notice that its agent has gone.
  if (member?.status === 'alive') return hasLiveAgent(inPraetor) && !wasPraetor ? 'both' : 'consul';
  if (hasLiveAgent(inPraetor)) return 'praetor';
  if (isOriginal(inConsul)) return 'consul';
  return isOriginal(inPraetor) ? 'praetor' : 'neither';
}

/**
 * The node as the other side should have it. In Consul, `serfHealth` belongs to Consul's leader, and sessions depend on
 * it. So there, Praetor's verdict on the agent goes into the mark.
 */
export function mirrorOf(original: WholeNode, owner: Side): WholeNode {
  const checks = new Map(original.checks);
  const liveness = owner === 'praetor' ? checks.get(SERF_CHECK) : undefined;
  if (liveness) checks.delete(SERF_CHECK);
  for (const [id, check] of checks)
    if (check.Status !== 'passing' && check.Status !== 'warning') checks.set(id, { ...check, Status: 'critical' });
  const Name = `Mirrored from ${owner === 'consul' ? 'Consul' : 'Praetor'}`;
  checks.set(
    MIRROR_CHECK,
    checkOf({ CheckID: MIRROR_CHECK, Name, Status: liveness?.Status ?? 'passing', Output: liveness?.Output }),
  );
  return { ...original, node: { ...original.node, NodeMeta: { ...metaOf(original), [MIRROR_META]: owner } }, checks };
}

/**
 * The bodies of /v1/catalog/register: the node with its own checks, and then each service with its checks. A service is
 * so never listed without them.
 */
export function registrationsOf({ node, services, checks }: WholeNode): Map<string, JsonObject> {
  const sorted = [...checks].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, check]) => check);
  const checksOf = (id: string): JsonObject[] =>
    sorted.filter(({ ServiceID = '' }) => String(ServiceID).toLowerCase() === id.toLowerCase());
  const ofServices = [...services.keys()]
    .sort()
    .map((id): [string, JsonObject] => [
      id,
      { Node: node.Node, SkipNodeUpdate: true, Service: services.get(id), Checks: checksOf(id) },
    ]);
  return new Map([['', { ...node, Checks: checksOf('') }], ...ofServices]);
}
