// The records of nodes and of service instances.
import { isIP } from 'node:net';
import type { Node } from '../../gen/praetor/catalog/v1/node_pb.js';
import { type Steps, visiting } from '../lib/async/steps.js';
import { type Instance, worstStatus } from '../modules/catalog/index.js';
import { hexOfAddress } from './names.js';
import {
  addressRecord,
  type DnsRecord,
  type Group,
  isEncodable,
  metaRecords,
  nameRecord,
  srvRecord,
  TYPE,
} from './records.js';

const INSTANCES_PER_STEP = 32;

export interface Style {
  readonly type: number;
  readonly ttl: number;
  /** "DATACENTER.DOMAIN" */
  readonly zone: string;
  readonly addsNodeMeta: boolean;
}

export function nodeGroups(node: Node, { type, ttl, addsNodeMeta }: Style): Group[] {
  const meta = metaRecords(undefined, ttl, node.meta);
  const texts = type === TYPE.TXT || type === TYPE.ANY ? meta.map((record) => ({ answers: [record] })) : [];
  const address = addressGroup(node.address, node.taggedAddresses, type, ttl);
  return address ? [{ ...address, notes: addsNodeMeta && type !== TYPE.ANY ? meta : undefined }, ...texts] : texts;
}

/** One for each distinct address or, for SRV, each distinct target and port. They keep the instances' order. */
export function* serviceGroups(instances: readonly Instance[], style: Style): Steps<Group[]> {
  if (style.type === TYPE.SRV) return yield* srvGroups(instances, style);
  const distinct = new Map<string, Group>();
  yield* visiting(instances, INSTANCES_PER_STEP, ({ node, service }) => {
    const { address, taggedAddresses } = service.data;
    const group = address
      ? addressGroup(
          address,
          { lan_ipv4: taggedAddresses.lan_ipv4?.address, lan_ipv6: taggedAddresses.lan_ipv6?.address },
          style.type,
          style.ttl,
        )
      : addressGroup(node.data.address, node.data.taggedAddresses, style.type, style.ttl);
    if (group) distinct.set(group.answers[0]?.data.toString('hex') ?? '', group);
  });
  // A name has either addresses or one CNAME.
  const groups = [...distinct.values()];
  return groups.some(({ chase }) => !chase) ? groups.filter(({ chase }) => !chase) : groups;
}

/** The DNS name of a node. If the node's name is not valid in DNS, a name that encodes its address is used. */
export function nodeTarget({ name, address }: Node, zone: string): string {
  return isEncodable(`${name}.node.${zone}`) || !isIP(address) ? `${name}.node.${zone}` : addressTarget(address, zone);
}

function addressTarget(address: string, zone: string): string {
  return `${hexOfAddress(address)}.addr.${zone}`;
}

/**
 * If the address is of the wrong family, the tagged address of the right family is used. A host name becomes a CNAME.
 */
function addressGroup(
  address: string,
  tagged: Record<string, string | undefined>,
  type: number,
  ttl: number,
): Group | undefined {
  if (type !== TYPE.A && type !== TYPE.AAAA && type !== TYPE.ANY && type !== TYPE.CNAME) return undefined;
  if (!isIP(address)) {
    const name = address.replace(/\.$/, '');
    if (!isEncodable(name)) return undefined;
    return { answers: [nameRecord(undefined, TYPE.CNAME, ttl, name)], chase: { name, section: 'answers' } };
  }
  const family = type === TYPE.AAAA ? 6 : 4;
  const chosen =
    type === TYPE.ANY ? address : [address, tagged[`lan_ipv${family}`] ?? ''].find((each) => isIP(each) === family);
  return chosen && type !== TYPE.CNAME ? { answers: [addressRecord(undefined, ttl, chosen)] } : undefined;
}

function* srvGroups(instances: readonly Instance[], { ttl, zone, addsNodeMeta }: Style): Steps<Group[]> {
  const distinct = new Map<string, Group>();
  const shared = new Map<string, readonly DnsRecord[]>();
  const once = (key: string, make: () => DnsRecord[]): readonly DnsRecord[] | undefined =>
    shared.get(key) ?? shared.set(key, make()).get(key);
  yield* visiting(instances, INSTANCES_PER_STEP, (instance) => {
    const node = instance.node.data;
    const service = instance.service.data;
    const address = service.address || node.address;
    const ownName = nodeTarget(node, zone);
    const ipTarget = service.address && isIP(address) ? addressTarget(address, zone) : ownName;
    const target = isIP(address) ? ipTarget : address.replace(/\.$/, '');
    if (!isEncodable(target)) return;
    const { passing = 1, warning = 1 } = service.weights ?? {};
    const weight = worstStatus(instance.checks.map(({ data }) => data)) === 'passing' ? passing : warning;
    distinct.set(`${target} ${service.port}`, {
      answers: [srvRecord(ttl, weight, service.port, target)],
      ...(isIP(address)
        ? { additionals: once(`address ${target}`, () => [addressRecord(target, ttl, address)]) }
        : { chase: { name: target, section: 'additionals' } }),
      notes:
        addsNodeMeta && isEncodable(ownName)
          ? once(`meta ${ownName}`, () => metaRecords(ownName, ttl, node.meta))
          : undefined,
    });
  });
  return [...distinct.values()];
}
