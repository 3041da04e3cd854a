import type { Node as NodeData } from '../../../gen/praetor/catalog/v1/node_pb.js';
import {
  defineQueryRoute,
  defineRoute,
  type Reply,
  type Resource,
  type Route,
  type View,
} from '../../../sdk/authoring.js';
import type { Steps } from '../../lib/async/steps.js';
import type { Predicate } from '../../lib/filter/compile.js';
import { filtered } from '../../lib/filter/selectors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { type JsonList, joinedList, jsonList } from '../../lib/json/list.js';
import { deregistrationShape, registrationShape } from './bodies.js';
import { sortingByDistance } from './coordinate.js';
import { hasMeta, type Wanted } from './instances.js';
import { nodeJson, placedJson, serviceJson } from './json.js';
import { nodeKey } from './keys.js';
import { mergedService, mergeParams, mergingIf } from './mesh.js';
import { findNode, Node } from './node.js';
import { instanceParams, nodeParams, required } from './params.js';
import { deregister, register } from './register.js';
import { filters } from './selectors.js';
import { Service, servicesOnNode } from './service.js';
import { placing } from './shown-instances.js';
import { ServiceSummary } from './summary.js';
import { translationParams, translator } from './translation.js';

export function catalogRoutes(datacenter: string): Route[] {
  const instancesRoute = (kind: 'service' | 'connect', summary: string): Route =>
    defineQueryRoute({
      path: `/v1/catalog/${kind}/*name`,
      summary,
      params: { ...instanceParams, ...translationParams, ...mergeParams, filter: filters.placed },
      cached: true,
      ignoresStatus: true,
      query(
        view,
        { name, tag: tags, 'node-meta': nodeMeta, near, filter, 'seen-from': origin, 'merge-central-config': merges },
      ) {
        const wanted = { service: required('service name', name), connect: kind === 'connect', tags, nodeMeta };
        const shown = translator(origin, datacenter);
        function* replying(): Steps<Reply> {
          const merged = yield* mergingIf(merges, view, yield* placing(view, wanted));
          const placed = yield* sortingByDistance(view, near, merged, ({ node }) => node.data.name);
          const parts = yield* view.mapInParts('catalog.placed', placed, (part) =>
            jsonList(part, (each) => placedJson(shown.instance(each), datacenter), filter),
          );
          return { list: joinedList(parts) };
        }
        return { steps: replying() };
      },
    });
  const nodeRoute = (kind: 'node' | 'node-services', summary: string): Route =>
    defineQueryRoute({
      path: `/v1/catalog/${kind}/*name`,
      summary,
      params: { ...translationParams, ...mergeParams, filter: filters.service },
      ignoresStatus: true,
      query(view, { name, filter, 'seen-from': origin, 'merge-central-config': merges }) {
        const shown = translator(origin, datacenter);
        const node = findNode(view, required('node name', name));
        if (!node) return { json: kind === 'node' ? null : { Node: null, Services: null } };
        const stored = servicesOnNode(view, node.id.name).map((each) => (merges ? mergedService(view, each) : each));
        const services = filtered(stored.map(shown.service).map(serviceJson), filter);
        const Services = kind === 'node' ? Object.fromEntries(services.map((each) => [each.ID, each])) : services;
        return { json: { Node: nodeJson(shown.node(node), datacenter), Services } };
      },
    });
  return [
    defineRoute({
      method: 'PUT',
      path: '/v1/catalog/register',
      summary: 'Register a node, with a service and checks',
      async handle(request) {
        const body = request.json(registrationShape);
        await request.inDatacenter(body.datacenter).run(register, body.registration);
        return { json: true };
      },
    }),
    defineRoute({
      method: 'PUT',
      path: '/v1/catalog/deregister',
      summary: 'Remove a node, a service or a check',
      async handle(request) {
        const { Datacenter, Node, ServiceID, CheckID, Namespace } = request.json(deregistrationShape);
        await request
          .inDatacenter(Datacenter)
          .run(deregister, { node: Node, serviceId: ServiceID, checkId: CheckID, namespace: Namespace });
        return { json: true };
      },
    }),
    defineQueryRoute({
      path: '/v1/catalog/nodes',
      summary: 'List the nodes',
      params: { ...nodeParams, ...translationParams, filter: filters.node },
      ignoresStatus: true,
      query(view, { near, 'node-meta': nodeMeta, filter, 'seen-from': origin }) {
        const shown = translator(origin, datacenter);
        const listOf = (part: readonly Resource<NodeData>[]): JsonList =>
          jsonList(part, (node) => nodeJson(shown.node(node), datacenter), filter);
        function* replying(): Steps<Reply> {
          const nodes: Resource<NodeData>[] = [];
          yield* view.scan(Node, {}, (node) => hasMeta(node.data, nodeMeta) && nodes.push(node));
          const sorted = yield* sortingByDistance(view, near, nodes, ({ id }) => id.name);
          return { list: joinedList(yield* view.mapInParts('catalog.nodes', sorted, listOf)) };
        }
        return { steps: replying() };
      },
    }),
    defineQueryRoute({
      path: '/v1/catalog/services',
      summary: 'List the names of the services, with their tags',
      params: { 'node-meta': nodeParams['node-meta'], filter: filters.placed },
      cached: true,
      ignoresStatus: true,
      query: (view, { 'node-meta': nodeMeta, filter }) => ({
        steps: filter || nodeMeta.length > 0 ? listingSome(view, datacenter, nodeMeta, filter) : listingAll(view),
      }),
    }),
    instancesRoute('service', 'List the instances of a service'),
    instancesRoute('connect', 'List its proxies and native instances'),
    nodeRoute('node', 'Read a node, with its services by ID'),
    nodeRoute('node-services', 'The same, with its services in a list'),
  ];
}

function* listingAll(view: View): Steps<Reply> {
  const names = new TagsByName();
  yield* view.scan(ServiceSummary, {}, ({ id, data }) =>
    names.add(
      id.name,
      data.tags.map(({ tag }) => tag),
    ),
  );
  return { json: names.json() };
}

// A filter could reveal a node's fields, so it is applied only to instances whose node the caller may read.
function* listingSome(
  view: View,
  datacenter: string,
  nodeMeta: Wanted['nodeMeta'] = [],
  filter?: Predicate,
): Steps<Reply> {
  const [nodes, names] = [new Map<string, Resource<NodeData>>(), new TagsByName()];
  yield* view.system.scan(Node, {}, (node) => hasMeta(node.data, nodeMeta) && nodes.set(node.id.name, node));
  yield* (filter ? view : view.system).scan(Service, {}, (service) => {
    const [{ namespace }, { name, tags }] = [service.id, service.data];
    const node = nodes.get(nodeKey(service.data.node));
    if (!node) return;
    if (
      filter?.(placedJson({ node, service }, datacenter)) ??
      view.allows({ kind: 'service', namespace, name, access: 'read' })
    )
      names.add(name, tags);
  });
  return { json: names.json() };
}

class TagsByName {
  readonly #merged = new Map<string, Set<string>>();

  add(name: string, tags: readonly string[]): void {
    const all = this.#merged.get(name) ?? new Set();
    for (const tag of tags) all.add(tag);
    this.#merged.set(name, all);
  }

  json(): JsonObject {
    return Object.fromEntries([...this.#merged].map(([name, tags]) => [name, [...tags]]));
  }
}
