import { isIP } from 'node:net';
import { shuffled } from '../lib/collections/shuffle.js';
import { hasCode, messageOf } from '../lib/errors.js';
import { parseDuration } from '../lib/time/duration.js';
import {
  describeNode,
  findAddress,
  findInstances,
  hasTag,
  type Instance,
  instancesIn,
  SERVER_SERVICE,
  translator,
  worstStatus,
} from '../modules/catalog/index.js';
import { executeQuery, failOver } from '../modules/query/index.js';
import type { Call } from '../resource/access.js';
import type { Servers } from '../resource/servers.js';
import { type DnsConfig, serviceTtl, ttlOf } from './config.js';
import { nodeGroups, nodeTarget, type Style, serviceGroups } from './groups.js';
import { type Lookup, parseLookup } from './names.js';
import { addressRecord, type Group, isEncodable, nameRecord, soaRecord, TYPE } from './records.js';
import type { Reply } from './reply.js';

const NAME_SERVERS_SHOWN = 3;
/** Up to this many instances, it is cheaper to build the records of all of them once than a few for each query. */
const SAMPLED_ABOVE = 1000;

export interface Asker {
  /** The ACL token with which the catalog is read. */
  readonly token: string;
  readonly account: Call['account'];
}

/** A question about a name under one of our domains. */
export interface ZoneQuery extends Asker {
  /** Those in front of the domain, in lower case. */
  readonly labels: readonly string[];
  readonly domain: string;
  readonly type: number;
  readonly clientAddress: string;
  readonly maxAnswers: number;
}

type NamedLookup = Exclude<Lookup, { kind: 'addr' }>;

/** The groups of a name that exists. The first `ordered` keep their places, and the rest are shuffled. */
interface Found {
  readonly groups: readonly Group[];
  readonly ordered: number;
  /** They are a random few, which are enough for one answer. */
  readonly isSample?: boolean;
}

/** Answers for our own domains, from the catalog. */
export class Zone {
  /** The records that were built from each catalog answer. They are kept as long as that answer is. */
  readonly #prepared = new WeakMap<object, Map<string, Found>>();

  constructor(
    private readonly config: DnsConfig,
    private readonly servers: Servers,
    /** The name of this agent's node. */
    private readonly node: string,
  ) {}

  async answer(zoneQuery: ZoneQuery): Promise<Reply> {
    const { labels, domain, type, maxAnswers } = zoneQuery;
    if (labels.length === 0 || type === TYPE.SOA) return await this.#apex(zoneQuery);
    const lookup = parseLookup(labels, this.config.prefersNamespace);
    // A wildcard would mix the services of all namespaces.
    const found =
      lookup && lookup.namespace !== '*' ? await this.#find(lookup, zoneQuery).catch(unlessNoPath) : undefined;
    if (!found?.groups.length)
      return { rcode: found ? 'NOERROR' : 'NXDOMAIN', authority: [soaRecord(domain, this.config.soa)] };
    const { groups, ordered } = found;
    const isOfAddresses = type !== TYPE.SRV && lookup?.kind !== 'node';
    // A name has at most one CNAME.
    const addressLimit = groups[0]?.chase ? 1 : this.config.addressLimit;
    const wanted = isOfAddresses ? Math.min(groups.length, addressLimit) : groups.length;
    const chosen = shuffled(groups, Math.min(wanted, maxAnswers), ordered);
    return { rcode: 'NOERROR', groups: chosen, isCut: chosen.length < wanted, isPersonal: lookup?.kind === 'query' };
  }

  /** Returns nothing for an address that the catalog does not have. */
  async reverse(address: string, asker: Asker): Promise<Reply | undefined> {
    const { domains, nodeTtl } = this.config;
    const { nodes, service } = (await this.servers.ask(findAddress, { address }, this.#call(asker))).value;
    const name = `${nodes[0] ? `${nodes[0]}.node` : `${service}.service`}.${this.#zoneOf(domains[0])}`;
    if (!(nodes[0] || service) || !isEncodable(name)) return undefined;
    return { rcode: 'NOERROR', groups: [{ answers: [nameRecord(undefined, TYPE.PTR, nodeTtl, name)] }] };
  }

  #find(lookup: Lookup, zoneQuery: ZoneQuery): Promise<Found | undefined> {
    if (lookup.kind === 'addr')
      return Promise.resolve(addressFound(lookup.address, zoneQuery.type, this.config.nodeTtl));
    if ('tag' in lookup) return this.#findService(lookup, zoneQuery);
    return lookup.kind === 'query' ? this.#findByQuery(lookup, zoneQuery) : this.#findNode(lookup, zoneQuery);
  }

  async #findService(lookup: NamedLookup & { readonly tag: string }, zoneQuery: ZoneQuery): Promise<Found | undefined> {
    const { kind, name, tag, namespace, datacenter = this.config.datacenter } = lookup;
    const asked = { service: name, connect: kind === 'connect', ingress: kind === 'ingress' };
    const { value } = await this.servers.ask(findInstances, asked, this.#call(zoneQuery, namespace, datacenter));
    return this.#prepare(value, zoneQuery, tag, () => {
      const style = this.#style(zoneQuery, serviceTtl(this.config, name), datacenter);
      const foundAmong = (some: readonly Instance[]): Found | undefined => {
        const instances = some.filter((each) => this.#isUp(each) && (!tag || hasTag(each.service.data, tag)));
        return instancesFound(instances.map(this.#translator(datacenter).instance), 0, style);
      };
      return sampled(instancesIn(value), zoneQuery, foundAmong) ?? foundAmong(instancesIn(value));
    });
  }

  async #findByQuery(lookup: NamedLookup, zoneQuery: ZoneQuery): Promise<Found | undefined> {
    const { config, servers } = this;
    const { name, namespace, datacenter = config.datacenter } = lookup;
    const call = this.#call(zoneQuery, namespace, datacenter);
    const asked = { query: name, agent: this.node, clientAddress: zoneQuery.clientAddress };
    const { value: first } = await servers.ask(executeQuery, asked, call);
    const value = first.mayFailOver ? await servers.perform(failOver, asked, call) : first;
    const ttl = value.dnsTtl ? ttlOf(parseDuration(value.dnsTtl)) : serviceTtl(config, value.service);
    const answeredIn = value.datacenter || datacenter;
    return this.#prepare(value, zoneQuery, '', () => {
      const instances = instancesIn(value).map(this.#translator(answeredIn).instance);
      return instancesFound(instances, value.ordered, this.#style(zoneQuery, ttl, answeredIn));
    });
  }

  async #findNode(lookup: NamedLookup, zoneQuery: ZoneQuery): Promise<Found | undefined> {
    const { name, namespace, datacenter = this.config.datacenter } = lookup;
    const { value } = await this.servers.ask(
      describeNode,
      { node: name },
      this.#call(zoneQuery, namespace, datacenter),
    );
    return this.#prepare(value, zoneQuery, '', () => {
      if (!value.node) return undefined;
      const node = this.#translator(datacenter).node({ data: value.node, createIndex: 0, modifyIndex: 0 }).data;
      const groups = nodeGroups(node, this.#style(zoneQuery, this.config.nodeTtl, datacenter));
      return { groups, ordered: groups.length };
    });
  }

  #prepare(source: object, { type, domain }: ZoneQuery, tag: string, make: () => Found | undefined): Found | undefined {
    const key = `${type} ${domain} ${tag}`;
    const variants = this.#prepared.get(source) ?? new Map<string, Found>();
    const found = variants.get(key) ?? make();
    // Only results with records are cached. Otherwise queries for arbitrary tags would fill the memory.
    if (found?.groups.length && !found.isSample) this.#prepared.set(source, variants.set(key, found));
    return found;
  }

  async #apex({ domain, type, ...asker }: ZoneQuery): Promise<Reply> {
    const { soa, nodeTtl } = this.config;
    if (type !== TYPE.NS && type !== TYPE.SOA) return { rcode: 'NOERROR', authority: [soaRecord(domain, soa)] };
    const { value } = await this.servers.ask(findInstances, { service: SERVER_SERVICE }, this.#call(asker));
    const nodes = instancesIn(value).filter((each) => this.#isUp(each) && isIP(each.node.data.address));
    const groups = shuffled(nodes, NAME_SERVERS_SHOWN).map(({ node: { data } }) => {
      const target = nodeTarget(data, this.#zoneOf(domain));
      return {
        answers: [nameRecord(domain, TYPE.NS, nodeTtl, target)],
        additionals: [addressRecord(target, nodeTtl, data.address)],
      };
    });
    if (type === TYPE.NS) return { rcode: 'NOERROR', groups };
    return {
      rcode: 'NOERROR',
      groups: [{ answers: [soaRecord(domain, soa)], notes: groups.flatMap(({ additionals }) => additionals) }],
      authority: groups.flatMap(({ answers }) => answers),
    };
  }

  #zoneOf(domain: string, datacenter = this.config.datacenter): string {
    return `${datacenter}.${this.config.prefersNamespace ? 'dc.' : ''}${domain}`;
  }

  #translator(datacenter: string): ReturnType<typeof translator> {
    return translator(this.config.translatesAddresses ? this.config.datacenter : undefined, datacenter);
  }

  #isUp({ checks }: Instance): boolean {
    const status = worstStatus(checks.map(({ data }) => data));
    return this.config.onlyPassing ? status === 'passing' : status !== 'critical';
  }

  #style({ type, domain }: ZoneQuery, ttl: number, datacenter: string): Style {
    return { type, ttl, zone: this.#zoneOf(domain, datacenter), addsNodeMeta: this.config.addsNodeMeta };
  }

  #call({ token, account }: Asker, namespace = '', datacenter = this.config.datacenter): Call {
    const { allowStale, maxStaleMs, cachedMs } = this.config;
    return {
      caller: { token, system: false },
      account,
      namespace,
      consistency: allowStale ? 'stale' : 'default',
      maxStaleMs,
      cachedMs,
      datacenter: datacenter === this.config.datacenter ? undefined : datacenter,
    };
  }
}

/** An unknown datacenter gives NXDOMAIN. One that is known but unreachable gives a failure. */
function unlessNoPath(error: unknown): undefined {
  if (hasCode(error, 'unknown') && messageOf(error).startsWith('No path to datacenter')) return undefined;
  throw error;
}

function addressFound(address: string, type: number, ttl: number): Found {
  const record = addressRecord(undefined, ttl, address);
  return { groups: type === record.type || type === TYPE.ANY ? [{ answers: [record] }] : [], ordered: 0 };
}

/** More records than one answer takes, from a random part of a large service. Undefined if that needs most of it. */
function sampled(
  all: readonly Instance[],
  { type, maxAnswers }: ZoneQuery,
  foundAmong: (some: readonly Instance[]) => Found | undefined,
): Found | undefined {
  if (all.length <= SAMPLED_ABOVE) return undefined;
  for (let count = 2 * (maxAnswers + 1); count < all.length / 4; count *= 4) {
    const found = foundAmong(shuffled(all, count));
    // A CNAME is the answer only if no instance at all has an address.
    const isUsable = type === TYPE.SRV || !found?.groups[0]?.chase;
    if (found && isUsable && found.groups.length > maxAnswers) return { ...found, isSample: true };
  }
  return undefined;
}

function instancesFound(instances: readonly Instance[], ordered: number, style: Style): Found | undefined {
  if (instances.length === 0) return undefined;
  return { groups: serviceGroups(instances, style), ordered: serviceGroups(instances.slice(0, ordered), style).length };
}
