import { createHash } from 'node:crypto';
import { create, equals, type MessageInitShape } from '@bufbuild/protobuf';
import { type Duration, durationFromMs, durationMs } from '@bufbuild/protobuf/wkt';
import * as pb from '../../../../gen/praetor/mesh/v1/derived_pb.js';
import {
  type HeaderChanges,
  type Route,
  RouteSchema,
  type ServiceResolver,
  ServiceResolverSchema,
  type Split,
} from '../../../../gen/praetor/mesh/v1/entries_pb.js';
import { invalid, quote } from '../../../lib/errors.js';
import { isHashBased } from '../entries/traffic-rules.js';
import {
  type Entries,
  GLOBAL,
  ProxyDefaults,
  ServiceDefaults,
  ServiceRouter,
  ServiceSplitter,
} from '../entries/types.js';
import { isHttpLike, type Subject, subjectKey } from '../subject.js';
import { failoverPlaces, idOf, moved, type Place, protocolOf, resolve, subjectAt } from './targets.js';

const CONNECT_TIMEOUT = durationFromMs(5000);
/** Nested splitters multiply the number of targets, so it is limited. */
const MOST_SHARES = 1000;

/** What one upstream says, in place of the entries. */
export interface Overrides {
  readonly protocol?: string;
  readonly connectTimeoutMs?: number;
  readonly meshGatewayMode?: string;
}

/** Works out how a request for a service finds its instances. Throws if the entries do not fit together. */
export function compileChain(
  entries: Entries,
  subject: Subject,
  datacenter: string,
  overrides: Overrides = {},
): pb.DiscoveryChain {
  return new Compiler(entries, overrides).compile({
    service: subject.name,
    serviceSubset: '',
    namespace: subject.namespace,
    datacenter,
  });
}

class Compiler {
  readonly #nodes = new Map<string, pb.DiscoveryChain_Node>();
  readonly #targets = new Map<string, pb.DiscoveryChain_Target>();
  readonly #consulted = new Set<string>();
  /** The overrides that made a difference. */
  readonly #customisations = new Set<string>();
  readonly #routesRequests: boolean;
  #first: { name: string; protocol: string } | undefined;
  #needsRequests = false;
  #isDefault = true;

  constructor(
    private readonly entries: Entries,
    private readonly overrides: Overrides,
  ) {
    this.#routesRequests = !overrides.protocol || isHttpLike(overrides.protocol);
  }

  compile(start: Place): pb.DiscoveryChain {
    this.#visit(subjectAt(start));
    const startNode = this.#router(start) ?? this.#splitter(start) ?? this.#resolver(start);
    const stated = protocolOf(this.entries, subjectAt(start));
    if (this.#needsRequests && !isHttpLike(stated))
      throw invalid(
        `the service ${quote(start.service)} speaks ${stated}, which cannot be routed or split: set its Protocol in service-defaults`,
      );
    const protocol = this.#overridden('protocol', stated, this.overrides.protocol);
    const customisations = [...this.#customisations].sort().join();
    return create(pb.DiscoveryChainSchema, {
      serviceName: start.service,
      namespace: start.namespace,
      datacenter: start.datacenter,
      customizationHash: customisations && createHash('sha256').update(customisations).digest('hex').slice(0, 8),
      default: this.#isDefault,
      protocol,
      startNode,
      nodes: Object.fromEntries(this.#nodes),
      targets: Object.fromEntries(this.#targets),
      consulted: [...this.#consulted],
    });
  }

  readonly #visit = (subject: Subject): void => {
    const protocol = protocolOf(this.entries, subject);
    this.#first ??= { name: subject.name, protocol };
    this.#consulted.add(subjectKey(subject));
    if (protocol !== this.#first.protocol)
      throw invalid(
        `the service ${quote(this.#first.name)} speaks ${this.#first.protocol}, and leads to ${quote(subject.name)}, which speaks ${protocol}`,
      );
  };

  #router(place: Place): string | undefined {
    const router = this.#routesRequests ? this.entries(ServiceRouter, subjectAt(place)) : undefined;
    if (!router) return undefined;
    const rest = create(RouteSchema, {
      match: { http: { pathPrefix: '/' } },
      destination: { service: place.service, namespace: place.namespace },
    });
    const routes = [...router.routes, rest].map((definition: Route) => {
      const next = moved(place, definition.destination);
      return { definition, nextNode: this.#splitter(next) ?? this.#resolver(next) };
    });
    return this.#add({ type: 'router', name: `${place.service}.${place.namespace}`, routes });
  }

  #splitter(place: Place): string | undefined {
    const splits = this.#shares(place, []);
    if (!splits) return undefined;
    const loadBalancer = splits.map(({ nextNode }) => this.#nodes.get(nextNode)?.loadBalancer).find(isHashBased);
    const rounded = splits.map((share) => ({ ...share, weight: Math.round(share.weight * 100) / 100 }));
    return this.#add({ type: 'splitter', name: `${place.service}.${place.namespace}`, splits: rounded, loadBalancer });
  }

  /** The splits of a splitter, with those of the splitters that it leads to worked in. */
  #shares(place: Place, above: readonly string[]): pb.DiscoveryChain_Share[] | undefined {
    const splitter =
      this.#routesRequests && place.serviceSubset === '' ? this.entries(ServiceSplitter, subjectAt(place)) : undefined;
    if (!splitter) return undefined;
    const key = subjectKey(subjectAt(place));
    if (above.includes(key)) throw invalid(`the splitters go round in a circle: ${[...above, key].join(' -> ')}`);
    this.#visit(subjectAt(place));
    const shares: pb.DiscoveryChain_Share[] = [];
    for (const definition of splitter.splits) {
      const next = moved(place, definition);
      const inner = subjectKey(subjectAt(next)) === key ? undefined : this.#shares(next, [...above, key]);
      const { weight } = definition;
      if (inner) shares.push(...inner.map((share) => within(definition, share)));
      else shares.push(create(pb.DiscoveryChain_ShareSchema, { weight, definition, nextNode: this.#resolver(next) }));
      if (shares.length > MOST_SHARES)
        throw invalid(`the splitter of ${quote(place.service)} comes to more than ${MOST_SHARES} splits`);
    }
    return shares;
  }

  #resolver(start: Place): string {
    const { target, resolver } = this.#target(start);
    const others = failoverPlaces(target, resolver).map((place) => this.#target(place).target.id);
    const targets = [...new Set(others)].filter((id) => id !== target.id);
    return this.#add({
      type: 'resolver',
      name: target.id,
      loadBalancer: resolver?.loadBalancer,
      resolver: {
        default: isBlank(resolver),
        connectTimeout: target.connectTimeout,
        requestTimeout: resolver?.requestTimeout,
        target: target.id,
        failover: targets.length > 0 ? { targets } : undefined,
      },
    });
  }

  #target(start: Place): { target: pb.DiscoveryChain_Target; resolver: ServiceResolver | undefined } {
    const { place, resolver } = resolve(this.entries, start, this.#visit);
    this.#isDefault &&= isBlank(resolver) && idOf(place) === idOf(start);
    const defaults = this.entries(ServiceDefaults, subjectAt(place));
    const sni = defaults?.externalSni ?? '';
    if (sni && resolver && (resolver.redirect || Object.keys({ ...resolver.subsets, ...resolver.failover }).length > 0))
      throw invalid(`the service ${quote(place.service)} has an ExternalSNI, and so no redirect, subsets or failover`);
    const mode = defaults?.meshGateway?.mode || this.entries(ProxyDefaults, GLOBAL)?.meshGateway?.mode || '';
    const target = create(pb.DiscoveryChain_TargetSchema, {
      id: idOf(place),
      service: place.service,
      serviceSubset: place.serviceSubset,
      namespace: place.namespace,
      datacenter: place.datacenter,
      meshGateway: { mode: sni ? '' : this.#overridden('gateway', mode, this.overrides.meshGatewayMode) },
      subset: place.serviceSubset ? resolver?.subsets[place.serviceSubset] : undefined,
      connectTimeout: this.#connectTimeout(resolver),
      external: sni !== '',
      sni,
    });
    this.#targets.set(target.id, target);
    return { target, resolver };
  }

  #connectTimeout(resolver: ServiceResolver | undefined): Duration {
    const stated = durationMs(resolver?.connectTimeout ?? CONNECT_TIMEOUT);
    return durationFromMs(this.#overridden('timeout', stated, this.overrides.connectTimeoutMs));
  }

  #overridden<T>(what: string, stated: T, override: T | undefined): T {
    if (!override || override === stated) return stated;
    this.#customisations.add(`${what}=${override}`);
    return override;
  }

  #add(init: MessageInitShape<typeof pb.DiscoveryChain_NodeSchema>): string {
    const node = create(pb.DiscoveryChain_NodeSchema, init);
    const key = `${node.type}:${node.name}`;
    this.#needsRequests ||= node.type !== 'resolver';
    this.#isDefault &&= node.type === 'resolver';
    this.#nodes.set(key, node);
    return key;
  }
}

/** Combines a split with a nested one. The inner split's header changes win. */
function within(outer: Split, share: pb.DiscoveryChain_Share): pb.DiscoveryChain_Share {
  const both = (a: HeaderChanges | undefined, b: HeaderChanges | undefined): HeaderChanges | undefined =>
    a && b
      ? {
          ...b,
          add: { ...a.add, ...b.add },
          set: { ...a.set, ...b.set },
          remove: [...new Set([...a.remove, ...b.remove])],
        }
      : (a ?? b);
  const inner = share.definition ?? outer;
  const definition = {
    ...inner,
    requestHeaders: both(outer.requestHeaders, inner.requestHeaders),
    responseHeaders: both(outer.responseHeaders, inner.responseHeaders),
  };
  return { ...share, weight: (outer.weight * share.weight) / 100, definition };
}

function isBlank(resolver: ServiceResolver | undefined): boolean {
  return !resolver || equals(ServiceResolverSchema, { ...resolver, name: '', meta: {} }, create(ServiceResolverSchema));
}
