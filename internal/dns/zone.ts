import { isIP } from 'node:net';
import { type Steps, stepsOf, visiting } from '../lib/async/steps.js';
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
import { shareOf } from '../resource/queries/request.js';
import type { Servers } from '../resource/servers.js';
import { type DnsConfig, serviceTtl, ttlOf } from './config.js';
import { nodeGroups, nodeTarget, type Style, serviceGroups } from './groups.js';
import { type Lookup, parseLookup } from './names.js';
import { type Found, PreparedRecords, samplingOf } from './prepared-records.js';
import { addressRecord, isEncodable, nameRecord, soaRecord, TYPE } from './records.js';
import type { Reply } from './reply.js';

const NAME_SERVERS_SHOWN = 3;
const INSTANCES_PER_STEP = 256;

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

/** Answers for our own domains, from the catalog. */
export class Zone {
  readonly #prepared = new PreparedRecords();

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
    const isWanted = (each: Instance): boolean => this.#isUp(each) && (!tag || hasTag(each.service.data, tag));
    return this.#prepare(value, zoneQuery, tag, 0, (some) =>
      this.#building(some, isWanted, 0, this.#style(zoneQuery, serviceTtl(this.config, name), datacenter), datacenter),
    );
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
    return this.#prepare(value, zoneQuery, '', value.ordered, (some) =>
      this.#building(some, () => true, value.ordered, this.#style(zoneQuery, ttl, answeredIn), answeredIn),
    );
  }

  async #findNode(lookup: NamedLookup, zoneQuery: ZoneQuery): Promise<Found | undefined> {
    const { name, namespace, datacenter = this.config.datacenter } = lookup;
    const { value } = await this.servers.ask(
      describeNode,
      { node: name },
      this.#call(zoneQuery, namespace, datacenter),
    );
    if (!value.node) return undefined;
    const stored = { data: value.node, createIndex: 0, modifyIndex: 0 };
    const building = (): Steps<Found> => {
      const style = this.#style(zoneQuery, this.config.nodeTtl, datacenter);
      const groups = nodeGroups(this.#translator(datacenter).node(stored).data, style);
      return stepsOf({ groups, ordered: groups.length });
    };
    return this.#prepared.get(value, { key: `${zoneQuery.type} ${zoneQuery.domain}`, share: '', building });
  }

  /** An answer with instances that must keep their places is not sampled. */
  #prepare(
    answer: Parameters<typeof instancesIn>[0],
    zoneQuery: ZoneQuery,
    tag: string,
    ordered: number,
    buildingAmong: (some: readonly Instance[]) => Steps<Found | undefined>,
  ): ReturnType<PreparedRecords['get']> {
    const { type, domain, account, token } = zoneQuery;
    const all = instancesIn(answer);
    return this.#prepared.get(answer, {
      key: `${type} ${domain} ${tag}`,
      share: shareOf({ account, caller: { token, system: false } }),
      building: () => buildingAmong(all),
      sampling: ordered === 0 ? samplingOf(all, zoneQuery, buildingAmong) : undefined,
    });
  }

  *#building(
    among: readonly Instance[],
    isWanted: (instance: Instance) => boolean,
    ordered: number,
    style: Style,
    datacenter: string,
  ): Steps<Found | undefined> {
    const translated = this.#translator(datacenter).instance;
    const instances: Instance[] = [];
    yield* visiting(among, INSTANCES_PER_STEP, (each) => isWanted(each) && instances.push(translated(each)));
    if (instances.length === 0) return undefined;
    const groups = yield* serviceGroups(instances, style);
    const first = ordered < instances.length ? yield* serviceGroups(instances.slice(0, ordered), style) : groups;
    return { groups, ordered: first.length };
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
