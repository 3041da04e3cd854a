// A discovery chain's routers and splitters as Envoy's routes.
import { create } from '@bufbuild/protobuf';
import { DurationSchema } from '@bufbuild/protobuf/wkt';
import type { DiscoveryChain, DiscoveryChain_Node as Node } from '../../gen/praetor/mesh/v1/derived_pb.js';
import type {
  Route_Destination as Destination,
  HeaderChanges,
  HttpMatch,
  LoadBalancer,
} from '../../gen/praetor/mesh/v1/entries_pb.js';
import { HeaderValueOption_Action as Action, type HeaderValueOptionSchema } from '../../gen/praetor/xds/v1/core_pb.js';
import type * as pb from '../../gen/praetor/xds/v1/route_pb.js';
import { isHashBased } from '../modules/mesh/index.js';
import type { Init } from './envoy.js';
import { headerMatchers, stringMatcher } from './matchers.js';

export type Route = Init<typeof pb.RouteSchema>;

interface Headers {
  readonly requestHeadersToAdd: Init<typeof HeaderValueOptionSchema>[];
  readonly responseHeadersToAdd: Init<typeof HeaderValueOptionSchema>[];
  readonly requestHeadersToRemove: string[];
  readonly responseHeadersToRemove: string[];
}

export function nodeIn({ nodes }: DiscoveryChain, key: string): Node {
  const node = nodes[key];
  if (!node) throw new Error(`the chain lacks its node ${key}`);
  return node;
}

/** `clusterOf` is given each resolver that a route leads to. */
export function routesOf(chain: DiscoveryChain, clusterOf: (resolver: Node) => string, isLibrary: boolean): Route[] {
  const start = nodeIn(chain, chain.startNode);
  const branches = start.type === 'router' ? start.routes : [{ definition: undefined, nextNode: chain.startNode }];
  return branches.map(({ definition, nextNode }) => {
    const [node, destination] = [nodeIn(chain, nextNode), definition?.destination];
    const clusters = node.splits
      .map((share) => ({
        name: clusterOf(nodeIn(chain, share.nextNode)),
        weight: Math.round(share.weight * 100),
        ...headersOf(share.definition),
      }))
      .filter(({ weight }) => weight > 0);
    const resolvers = [node, ...node.splits.map((share) => nodeIn(chain, share.nextNode))].map(
      ({ resolver }) => resolver,
    );
    const timeout = destination?.requestTimeout ?? resolvers.find((each) => each?.requestTimeout)?.requestTimeout;
    const route = {
      ...(node.type === 'splitter' ? { weightedClusters: { clusters } } : { cluster: clusterOf(node) }),
      ...(isLibrary ? { maxStreamDuration: timeout && { maxStreamDuration: timeout } } : { timeout }),
      idleTimeout: destination?.idleTimeout,
      prefixRewrite: destination?.prefixRewrite,
      retryPolicy: destination && retriesOf(destination),
      hashPolicy: hashPoliciesOf(node.loadBalancer),
    };
    return { match: matchOf(definition?.match?.http), route, ...headersOf(destination) };
  });
}

export function headersOf({
  requestHeaders,
  responseHeaders,
}: {
  requestHeaders?: HeaderChanges | undefined;
  responseHeaders?: HeaderChanges | undefined;
} = {}): Headers {
  const options = (values: Record<string, string> = {}, appendAction: Action): Headers['requestHeadersToAdd'] =>
    Object.entries(values).map(([key, value]) => ({ header: { key, value }, appendAction }));
  const added = (changes: HeaderChanges | undefined): Headers['requestHeadersToAdd'] => [
    ...options(changes?.add, Action.APPEND_IF_EXISTS_OR_ADD),
    ...options(changes?.set, Action.OVERWRITE_IF_EXISTS_OR_ADD),
  ];
  return {
    requestHeadersToAdd: added(requestHeaders),
    responseHeadersToAdd: added(responseHeaders),
    requestHeadersToRemove: requestHeaders?.remove ?? [],
    responseHeadersToRemove: responseHeaders?.remove ?? [],
  };
}

export function hashPoliciesOf(balancer: LoadBalancer | undefined): Init<typeof pb.HashPolicySchema>[] {
  const policies = isHashBased(balancer) ? (balancer?.hashPolicies ?? []) : [];
  return policies.map(({ field, fieldValue: name, cookieConfig: cookie, sourceIp, terminal }) => ({
    terminal,
    connectionProperties: sourceIp ? { sourceIp } : undefined,
    header: field === 'header' ? { headerName: name } : undefined,
    queryParameter: field === 'query_parameter' ? { name } : undefined,
    // A lifetime of zero is a session's.
    cookie:
      field === 'cookie'
        ? { name, path: cookie?.path, ttl: cookie?.session ? create(DurationSchema) : cookie?.ttl }
        : undefined,
  }));
}

function matchOf(match: HttpMatch | undefined): Init<typeof pb.RouteMatchSchema> {
  if (!match) return { prefix: '/' };
  const { pathExact, pathPrefix, pathRegex, queryParam } = match;
  return {
    ...(pathRegex
      ? { safeRegex: { regex: pathRegex } }
      : { path: pathExact, prefix: pathExact ? '' : pathPrefix || '/' }),
    headers: headerMatchers(match),
    queryParameters: queryParam.map((test) => ({
      name: test.name,
      presentMatch: test.present,
      stringMatch: stringMatcher(test),
    })),
  };
}

function retriesOf({
  numRetries,
  retryOn,
  retryOnConnectFailure,
  retryOnStatusCodes: codes,
}: Destination): Init<typeof pb.RouteAction_RetriesSchema> | undefined {
  const conditions = [
    ...retryOn,
    ...(retryOnConnectFailure ? ['connect-failure'] : []),
    ...(codes.length > 0 ? ['retriable-status-codes'] : []),
  ];
  if (conditions.length === 0 && numRetries === 0) return undefined;
  return { retryOn: conditions.join(','), numRetries: numRetries || undefined, retriableStatusCodes: codes };
}
