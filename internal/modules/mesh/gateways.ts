// Which services each gateway leads to.

import { create } from '@bufbuild/protobuf';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import * as calls from '../../../gen/praetor/mesh/v1/calls_pb.js';
import {
  type GatewayLinks_Link as Link,
  GatewayLinks_LinkSchema as LinkSchema,
} from '../../../gen/praetor/mesh/v1/derived_pb.js';
import { defineQuery, defineQueryRoute, type Json, type View } from '../../../sdk/authoring.js';
import { withoutEmpty } from '../../lib/json/exact.js';
import { shownNamespace } from '../../lib/json/namespace.js';
import { compareNative } from '../../lib/text/byte-order.js';
import { type GatewayKind, required, SERVER_SERVICE, Service, ServiceSummary } from '../catalog/index.js';
import { protocolOf } from './chain/targets.js';
import {
  demandAnyCase,
  entriesIn,
  IngressGateway,
  mentioning,
  onService,
  ServiceResolver,
  TerminatingGateway,
} from './entries/types.js';
import { ANY, DEFAULT, type Subject, subjectFrom, subjectKey } from './subject.js';

const TYPES = { 'ingress-gateway': IngressGateway, 'terminating-gateway': TerminatingGateway };

/** The links of a gateway as its entries state them, wildcards and all. */
export function statedLinks(view: View, gateway: Subject): Link[] {
  const entries = entriesIn(view);
  const link = (gatewayKind: GatewayKind, { name, namespace }: Subject): Link =>
    create(LinkSchema, { gatewayKind, service: name, namespace: namespace || gateway.namespace });
  return [
    ...(entries(IngressGateway, gateway)?.listeners ?? []).flatMap(({ port, protocol, services }) =>
      services.map((ingress) => ({ ...link('ingress-gateway', ingress), port, protocol, ingress })),
    ),
    ...(entries(TerminatingGateway, gateway)?.services ?? []).map((terminating) => ({
      ...link('terminating-gateway', terminating),
      terminating,
    })),
  ];
}

/** With each wildcard filled in by the services that are registered. One that is named keeps its own settings. */
export function linksOf(
  view: View,
  gateway: Subject,
  candidates = (namespace: string): string[] => namesIn(view, namespace),
): Link[] {
  const keyOf = (link: Link): string =>
    `${link.gatewayKind} ${subjectKey(linked(link))} ${String(link.port).padStart(5)}`;
  const stated = statedLinks(view, gateway);
  const matches = stated
    .filter(({ service }) => service === ANY)
    .flatMap((wildcard) =>
      candidates(wildcard.namespace).map((service) => ({ ...wildcard, service, fromWildcard: true })),
    )
    .filter(
      (link) =>
        isPlain(view, linked(link)) && (!link.ingress || protocolOf(entriesIn(view), linked(link)) === link.protocol),
    );
  const links = new Map(
    [...matches, ...stated.filter(({ service }) => service !== ANY)].map((link) => [keyOf(link), link]),
  );
  return [...links].sort(([a], [b]) => compareNative(a, b)).map(([, link]) => link);
}

export function gatewaysFor(view: View, kind: GatewayKind, service: Subject): Subject[] {
  const type = TYPES[kind] as typeof IngressGateway;
  const all = [service.name, ANY].flatMap((name) => mentioning(view, type, name));
  const leadsThere = (link: Link): boolean =>
    link.gatewayKind === kind && subjectKey(linked(link)) === subjectKey(service);
  return [...new Map(all.map((gateway) => [subjectKey(gateway), gateway])).values()].filter((gateway) =>
    linksOf(view, gateway, () => [service.name]).some(leadsThere),
  );
}

export function linked({ namespace, service }: Link): Subject {
  return { namespace, name: service };
}

export const readGateway = defineQuery({
  name: 'mesh.gateway',
  input: calls.SubjectSchema,
  output: calls.GatewayResponseSchema,
  run(view, given) {
    const gateway = subjectFrom(given, view.namespace);
    const links = readableLinks(view, gateway);
    const behind = links.filter(({ terminating }) => terminating).map((link) => destinationOf(view, linked(link)));
    return { links, ingress: entriesIn(view)(IngressGateway, gateway), destinations: behind };
  },
});

/** The services that a mesh gateway takes connections for: all of this datacenter that the caller may read. */
export const readDestinations = defineQuery({
  name: 'mesh.destinations',
  input: EmptySchema,
  output: calls.DestinationsSchema,
  run(view) {
    const all = view
      .list(ServiceSummary, { namespace: ANY })
      .map(({ id: { namespace, name } }) => ({ namespace, name }));
    const proxied = view
      .list(Service, { namespace: ANY, match: { index: 'kind', value: 'connect-proxy' } })
      .map(({ id, data }) => ({ namespace: id.namespace, name: data.proxy?.destinationServiceName ?? '' }));
    const subjects = new Map(
      [...proxied, ...all.filter((each) => isPlain(view, each))].map((each) => [subjectKey(each), each]),
    );
    return { destinations: [...subjects.values()].map((subject) => destinationOf(view, subject)) };
  },
});

export const gatewayServicesRoute = defineQueryRoute({
  path: '/v1/catalog/gateway-services/*name',
  summary: 'List the services that a gateway leads to',
  cached: true,
  ignoresStatus: true,
  query(view, { name }) {
    const gateway = { namespace: view.namespace, name: required('gateway name', name) };
    return { json: readableLinks(view, gateway).map((link) => linkJson(view, gateway, link)) };
  },
});

function readableLinks(view: View, gateway: Subject): Link[] {
  demandAnyCase(view, onService(gateway, 'read'));
  return linksOf(view.system, gateway).filter((link) => view.allows(onService(linked(link), 'read')));
}

function destinationOf(view: View, service: Subject): calls.Destination {
  const entries = entriesIn(view);
  return create(calls.DestinationSchema, {
    service,
    protocol: protocolOf(entries, service),
    resolver: entries(ServiceResolver, service),
  });
}

function namesIn(view: View, namespace: string): string[] {
  return view.list(ServiceSummary, { namespace }).map(({ id }) => id.name);
}

/** Whether the name is a registered service that is not a proxy, a gateway or the servers' own service. */
function isPlain(view: View, { namespace, name }: Subject): boolean {
  if (namespace === DEFAULT && name === SERVER_SERVICE) return false;
  return (
    view.list(Service, { namespace, match: { index: 'name', value: name.toLowerCase() }, limit: 1 })[0]?.data.kind ===
    ''
  );
}

function linkJson(view: View, { namespace, name }: Subject, link: Link): Json {
  const type = TYPES[link.gatewayKind as GatewayKind] as typeof IngressGateway;
  const entry = view.system.get(type, { namespace, name: name.toLowerCase() });
  const { caFile, certFile, keyFile, sni } = link.terminating ?? {};
  return {
    Gateway: { Name: entry?.data.name, Namespace: shownNamespace({ namespace }) },
    Service: { Name: link.service, Namespace: shownNamespace(link) },
    GatewayKind: link.gatewayKind,
    ...withoutEmpty({ Port: link.port, Protocol: link.protocol, Hosts: link.ingress?.hosts }),
    ...withoutEmpty({
      CAFile: caFile,
      CertFile: certFile,
      KeyFile: keyFile,
      SNI: sni,
      FromWildcard: link.fromWildcard,
    }),
    CreateIndex: entry?.modifyIndex,
    ModifyIndex: entry?.modifyIndex,
  };
}
