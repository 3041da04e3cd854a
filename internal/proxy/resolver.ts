// Which instances a connection to an upstream may go to.

import type { Tracker } from '../lib/async/tracker.js';
import type { HttpApi } from '../lib/http/http-api.js';
import { lenient, shape } from '../lib/json/shape.js';
import type { ServiceIdentity } from '../lib/tls/spiffe.js';
import type { Upstream } from './plan.js';
import { blocking } from './polls.js';

const { string, integer, list, map } = shape;

export interface Candidate {
  readonly host: string;
  readonly port: number;
  /** The identity that the instance's certificate must have. */
  readonly identity: Omit<ServiceIdentity, 'trustDomain'>;
  /** The SNI by which a gateway routes the connection. */
  readonly serverName: string | undefined;
  readonly timeoutMs: number;
}

/** Gives the instances to try for one connection, in order. Nothing while they are not known yet. */
export type Resolver = () => Candidate[] | undefined | Promise<Candidate[]>;

const instancesShape = list(
  lenient({
    Node: lenient({ Address: string }),
    Service: lenient({
      Address: string,
      Port: integer,
      Namespace: string,
      Weights: lenient({ Passing: integer, Warning: integer }),
    }),
    Checks: list(lenient({ Status: string })),
  }),
);

const chainShape = lenient({
  Chain: lenient({
    StartNode: string,
    Nodes: map(
      lenient({
        Routes: list(lenient({ NextNode: string })),
        Splits: list(lenient({ Weight: shape.number, NextNode: string })),
        Resolver: lenient({
          ConnectTimeout: shape.duration,
          Target: string,
          Failover: lenient({ Targets: list(string) }),
        }),
      }),
    ),
    Targets: map(
      lenient({
        Service: string,
        Namespace: string,
        Datacenter: string,
        SNI: string,
        Subset: lenient({ Filter: string, OnlyPassing: shape.boolean }),
      }),
    ),
  }),
});

const resultShape = lenient({ Service: string, Datacenter: string, Nodes: instancesShape });

type Instance = ReturnType<typeof instancesShape>[number];

/** The proxy sees no requests, so it takes a router's default route, and applies splits to whole connections. */
export function chainResolver(
  api: HttpApi,
  tracker: Tracker,
  upstream: Upstream,
  warn: (problem: string) => void,
): Resolver {
  const where = { ns: upstream.namespace || undefined, 'compile-dc': upstream.datacenter || undefined, stale: true };
  const chain = tracker.want(...blocking(api, `/v1/discovery-chain/${upstream.name}`, where, chainShape))?.Chain;
  if (!chain) return () => undefined;
  if (Object.values(chain.Nodes).some(({ Routes }) => Routes.length > 1))
    warn(`the routes of ${upstream.name} need Envoy: all its connections take the default one`);
  const instances = new Map(
    Object.entries(chain.Targets).map(([id, { Service, Namespace, Datacenter, Subset }]) => {
      const filter = Subset.Filter ? `(${Subset.Filter}) or Service.Kind == "terminating-gateway"` : undefined;
      const params = { ns: Namespace, dc: Datacenter, filter, passing: Subset.OnlyPassing, stale: true };
      return [id, tracker.want(...blocking(api, `/v1/health/connect/${Service}`, params, instancesShape))];
    }),
  );
  return () => {
    let node = chain.Nodes[chain.StartNode];
    while (node && !node.Resolver.Target)
      node =
        chain.Nodes[(node.Routes.at(-1) ?? weightedShuffle(node.Splits, ({ Weight }) => Weight)[0])?.NextNode ?? ''];
    const { Target = '', Failover, ConnectTimeout = 0 } = node?.Resolver ?? {};
    if (!instances.get(Target) && !Failover?.Targets.length) return undefined;
    const found = [Target, ...(Failover?.Targets ?? [])].flatMap((id) => {
      const {
        Service: service = '',
        Namespace: namespace = '',
        Datacenter: datacenter = '',
        SNI,
      } = chain.Targets[id] ?? {};
      const rest = {
        identity: { service, namespace, datacenter },
        serverName: SNI,
        timeoutMs: upstream.connectTimeoutMs || ConnectTimeout,
      };
      return weightedShuffle(instances.get(id) ?? [], weightOf).map((instance) => ({
        ...addressOf(instance),
        ...rest,
      }));
    });
    return found.length > 0 || [...instances.values()].every(Boolean) ? found : undefined;
  };
}

export function queryResolver(api: HttpApi, { name, datacenter: dc, connectTimeoutMs }: Upstream): Resolver {
  return async () => {
    const answer = await api.call('GET', `/v1/query/${name}/execute`, {
      connect: 'true',
      dc: dc || undefined,
      stale: true,
    });
    const { Service: service, Datacenter: datacenter, Nodes } = resultShape(answer, "the query's result");
    return Nodes.map((instance) => ({
      ...addressOf(instance),
      identity: { service, datacenter, namespace: instance.Service.Namespace || 'default' },
      serverName: undefined,
      timeoutMs: connectTimeoutMs || 10_000,
    }));
  };
}

function addressOf({ Node, Service }: Instance): { host: string; port: number } {
  return { host: Service.Address || Node.Address, port: Service.Port };
}

function weightOf({ Service: { Weights }, Checks }: Instance): number {
  if (Checks.some(({ Status }) => Status === 'critical')) return 0;
  return Checks.every(({ Status }) => Status === 'passing') ? Weights.Passing : Weights.Warning;
}

/**
 * A weighted random order: each item comes first with a probability proportional to its weight. Items with no weight
 * are left out.
 */
function weightedShuffle<T>(items: readonly T[], weigh: (item: T) => number): T[] {
  return items
    .map((item) => ({ item, lot: -Math.log(1 - Math.random()) / weigh(item) }))
    .filter(({ lot }) => Number.isFinite(lot))
    .sort((a, b) => a.lot - b.lot)
    .map(({ item }) => item);
}
