// The entries that route, split and resolve.
import type * as pb from '../../../../gen/praetor/mesh/v1/entries_pb.js';
import { orInvalid, quote } from '../../../lib/errors.js';
import { filters, oneOf } from '../../catalog/index.js';
import { ANY } from '../subject.js';
import * as rules from './rules.js';

const { demand, each } = rules;

const POLICIES = ['', 'random', 'round_robin', 'least_request', 'ring_hash', 'maglev'];
const LARGEST_RING = 8_388_608;
const RETRY_CONDITIONS =
  `5xx gateway-error reset connect-failure envoy-ratelimited retriable-4xx refused-stream cancelled
  deadline-exceeded internal resource-exhausted unavailable`.split(/\s+/);

export function normaliseRouter({ routes }: pb.ServiceRouter): void {
  for (const { match } of routes)
    if (match?.http) match.http.methods = match.http.methods.map((method) => method.toUpperCase());
}

export function checkRouter({ routes }: pb.ServiceRouter): void {
  each('Routes', routes, ({ match, destination }, place) => {
    if (match?.http) rules.checkHttpMatch(`${place}.Match.HTTP`, match.http);
    if (!destination) return;
    const at = `${place}.Destination`;
    const hasPath = match?.http?.pathExact || match?.http?.pathPrefix;
    demand(!destination.prefixRewrite || hasPath, `${at}.PrefixRewrite needs a PathExact or a PathPrefix`);
    rules.checkText(`${at}.PrefixRewrite`, destination.prefixRewrite);
    rules.checkReference(at, destination);
    rules.checkHeaderChanges(at, destination);
    rules.checkDurations(`${at}.`, {
      RequestTimeout: destination.requestTimeout,
      IdleTimeout: destination.idleTimeout,
    });
    for (const condition of destination.retryOn) oneOf(`${at}.RetryOn`, condition, RETRY_CONDITIONS);
  });
}

export function normaliseSplitter({ splits }: pb.ServiceSplitter): void {
  for (const split of splits) split.weight = Math.round(split.weight * 100) / 100;
}

export function checkSplitter({ name, splits }: pb.ServiceSplitter): void {
  demand(splits.length > 0, 'a splitter needs Splits');
  each('Splits', splits, (split, place) => {
    demand(split.weight >= 0, `${place}.Weight cannot be negative`);
    rules.checkReference(place, split);
    rules.checkHeaderChanges(place, split);
  });
  const ends = splits.map(({ service, serviceSubset, namespace }) =>
    [serviceSubset, service || name, namespace].filter(Boolean).join('.'),
  );
  rules.demandDistinct('the destination', ends);
  const sum = splits.reduce((total, { weight }) => total + Math.round(weight * 100), 0) / 100;
  demand(sum === 100, `the weights must add up to 100, not ${sum}`);
}

export function checkResolver(data: pb.ServiceResolver): void {
  const { name, subsets, defaultSubset, redirect, failover } = data;
  const checkSubset = (
    field: string,
    { service = '', serviceSubset }: { service?: string; serviceSubset: string },
  ): void => {
    const isOwn = serviceSubset !== '' && (service === '' || service === name);
    demand(
      !isOwn || Object.hasOwn(subsets, serviceSubset),
      `${field} ${quote(serviceSubset)} is not among the Subsets`,
    );
  };
  for (const [subset, { filter }] of Object.entries(subsets)) {
    rules.checkLabel('the subset', subset);
    orInvalid(`Subsets[${quote(subset)}].Filter`, () => filters.instance(filter));
  }
  checkSubset('DefaultSubset', { serviceSubset: defaultSubset });
  if (redirect) {
    demand(Object.keys(failover).length === 0, 'a resolver has a Redirect or a Failover, not both');
    demand(redirect.service || redirect.datacenter, 'Redirect needs a Service or a Datacenter');
    demand(
      redirect.service || !(redirect.serviceSubset || redirect.namespace),
      'Redirect needs a Service beside a ServiceSubset or a Namespace',
    );
    rules.checkReference('Redirect', redirect);
    checkSubset('Redirect.ServiceSubset', redirect);
  }
  for (const [subset, way] of Object.entries(failover)) {
    const place = `Failover[${quote(subset)}]`;
    demand(subset === ANY || Object.hasOwn(subsets, subset), `${place} is for neither "*" nor one of the Subsets`);
    const isDirect = Boolean(way.service || way.serviceSubset || way.namespace || way.datacenters.length);
    demand(
      isDirect !== way.targets.length > 0,
      `${place} needs either Targets, or some of Service, ServiceSubset, Namespace and Datacenters`,
    );
    demand(way.datacenters.every(Boolean), `${place}.Datacenters has an empty name`);
    for (const reference of [way, ...way.targets, ...way.datacenters.map((datacenter) => ({ ...way, datacenter }))]) {
      rules.checkReference(place, reference);
      checkSubset(`${place}.ServiceSubset`, reference);
    }
  }
  rules.checkDurations('', { ConnectTimeout: data.connectTimeout, RequestTimeout: data.requestTimeout });
  if (data.loadBalancer) checkLoadBalancer(data.loadBalancer);
}

export function isHashBased(balancer: pb.LoadBalancer | undefined): boolean {
  return balancer?.policy === 'ring_hash' || balancer?.policy === 'maglev';
}

function checkLoadBalancer(balancer: pb.LoadBalancer): void {
  const { policy, ringHashConfig: ring, leastRequestConfig: least, hashPolicies } = balancer;
  oneOf('LoadBalancer.Policy', policy, POLICIES);
  demand(!ring || policy === 'ring_hash', 'LoadBalancer.RingHashConfig is for the policy ring_hash');
  demand(!least || policy === 'least_request', 'LoadBalancer.LeastRequestConfig is for the policy least_request');
  demand(least?.choiceCount !== 1, 'LoadBalancer.LeastRequestConfig.ChoiceCount must be at least 2');
  const [smallest, largest] = [ring?.minimumRingSize || 1024, ring?.maximumRingSize || LARGEST_RING];
  demand(
    smallest <= largest && largest <= LARGEST_RING,
    `LoadBalancer.RingHashConfig: the sizes must rise, to at most ${LARGEST_RING}`,
  );
  demand(hashPolicies.length === 0 || isHashBased(balancer), 'LoadBalancer.HashPolicies are for ring_hash and maglev');
  each('LoadBalancer.HashPolicies', hashPolicies, ({ field, fieldValue, cookieConfig: cookie, sourceIp }, place) => {
    oneOf(`${place}.Field`, field, ['', 'cookie', 'header', 'query_parameter']);
    demand(
      sourceIp ? !field && !fieldValue : field && fieldValue,
      `${place} needs either SourceIP, or a Field and a FieldValue`,
    );
    demand(!cookie || field === 'cookie', `${place}.CookieConfig is for the Field cookie`);
    demand(!(cookie?.session && cookie.ttl), `${place}.CookieConfig: a session cookie has no TTL`);
    rules.checkText(`${place}.FieldValue`, fieldValue);
    rules.checkDurations(`${place}.CookieConfig.`, { TTL: cookie?.ttl });
  });
}
