import type { Check as CheckData } from '../../../gen/praetor/catalog/v1/check_pb.js';
import {
  defineQueryRoute,
  type Json,
  param,
  type Reply,
  type Resource,
  type Route,
  shape,
  type View,
} from '../../../sdk/authoring.js';
import { filtering, mapping, type Steps, stepsOf } from '../../lib/async/steps.js';
import { type JsonList, joinedList, textList } from '../../lib/json/list.js';
import { lenient } from '../../lib/json/shape.js';
import { Check, checksOnNode, STATUSES } from './check.js';
import { sortingByDistance } from './coordinate.js';
import { hasMeta, type ServiceInstance } from './instances.js';
import { checkJson, checkText, InstanceRow, instanceEncoder, instanceJson } from './json.js';
import { keyOnNode, nodeKey } from './keys.js';
import { mergeParams, mergingIf } from './mesh.js';
import { Node } from './node.js';
import { instanceParams, nodeParams, required } from './params.js';
import { filters } from './selectors.js';
import { oneOf } from './service-rules.js';
import { findingInParts } from './shown-instances.js';
import { translationParams, translator } from './translation.js';

const CHECKS_PER_STEP = 256;

export function healthRoutes(datacenter: string): Route[] {
  const instanceText = instanceEncoder(datacenter);
  const instancesRoute = (kind: 'service' | 'connect' | 'ingress', summary: string): Route =>
    defineQueryRoute({
      path: `/v1/health/${kind}/*name`,
      summary,
      params: {
        ...instanceParams,
        ...translationParams,
        ...mergeParams,
        passing: param.boolean,
        filter: filters.instance,
      },
      cached: true,
      stream: () => ({ keyOf: keyOfInstance }),
      ignoresStatus: true,
      query(
        view,
        {
          name,
          tag: tags,
          'node-meta': nodeMeta,
          near,
          passing,
          filter,
          'seen-from': origin,
          'merge-central-config': merges,
        },
      ) {
        const service = required('service name', name);
        const wanted = { service, connect: kind === 'connect', ingress: kind === 'ingress', tags, nodeMeta };
        const shown = translator(origin, datacenter);
        const listOf = (instances: readonly ServiceInstance[]): JsonList =>
          textList(
            instances,
            (each) => instanceJson(shown.instance(each), datacenter),
            (each) => instanceText(shown.instance(each)),
          );
        const passes = (each: ServiceInstance): boolean =>
          filter?.(new InstanceRow(shown.instance(each), datacenter)) ?? true;
        const selecting = (part: ServiceInstance[]): Steps<ServiceInstance[]> =>
          passingFilter(mergingIf(merges, view, passing ? part.filter(isPassing) : part), passes);
        if (near)
          return {
            steps: mapping(nearestFirst(view, near, findingInParts(view, wanted, selecting)), (all) => ({
              list: listOf(all),
            })),
          };
        const parts = findingInParts(view, wanted, (part) => mapping(selecting(part), listOf));
        return { steps: mapping(parts, (lists) => ({ list: joinedList(lists) })) };
      },
    });
  return [
    checksRoute('node', 'List the checks on a node', (view, name) =>
      stepsOf(checksOnNode(view, required('node name', name))),
    ),
    checksRoute('checks', 'List the checks of a service', (view, name) =>
      listing(view, { match: { index: 'service', value: required('service name', name).toLowerCase() } }),
    ),
    checksRoute('state', 'List the checks in a state, or in "any"', (view, name) => {
      const state = required('check state', name).toLowerCase();
      oneOf('the state', state, ['any', ...STATUSES, 'unknown', 'maintenance']);
      return listing(view, state === 'any' ? {} : { match: { index: 'status', value: state } });
    }),
    instancesRoute('service', 'List the instances of a service, with their nodes and checks'),
    instancesRoute('connect', 'The same for its proxies, native instances and terminating gateways'),
    instancesRoute('ingress', 'The same for the ingress gateways that lead to it'),
  ];
}

function* passingFilter(
  part: Steps<ServiceInstance[]>,
  passes: (each: ServiceInstance) => boolean,
): Steps<ServiceInstance[]> {
  const passed = (yield* part).filter(passes);
  yield;
  return passed;
}

function* nearestFirst(view: View, near: string, parts: Steps<ServiceInstance[][]>): Steps<ServiceInstance[]> {
  const all = ([] as ServiceInstance[]).concat(...(yield* parts));
  return yield* sortingByDistance(view, near, all, ({ node }) => node.data.name);
}

function isPassing({ checks }: ServiceInstance): boolean {
  return checks.every(({ data }) => data.status === 'passing');
}

const instanceName = lenient({
  Node: lenient({ Node: shape.string }),
  Service: lenient({ ID: shape.string, Namespace: shape.string }),
});

function keyOfInstance(item: Json): string {
  const { Node, Service } = instanceName(item, 'an instance');
  return `${Service.Namespace} ${keyOnNode(Node.Node, Service.ID)}`;
}

function* listing(view: View, options: Parameters<View['scan']>[1]): Steps<Resource<CheckData>[]> {
  const checks: Resource<CheckData>[] = [];
  yield* view.scan(Check, options, (check) => checks.push(check));
  return checks;
}

function checksRoute(
  kind: 'node' | 'checks' | 'state',
  summary: string,
  find: (view: View, name: string) => Steps<Resource<CheckData>[]>,
): Route {
  return defineQueryRoute({
    path: `/v1/health/${kind}/*name`,
    summary,
    params: { ...nodeParams, filter: filters.check },
    ignoresStatus: true,
    query(view, { name, near, 'node-meta': nodeMeta, filter }) {
      const isOnWantedNode = ({ data }: Resource<CheckData>): boolean => {
        const node = view.system.get(Node, nodeKey(data.node));
        return node !== undefined && hasMeta(node.data, nodeMeta);
      };
      function* replying(): Steps<Reply> {
        const all = yield* find(view, name);
        const checks = nodeMeta.length > 0 ? yield* filtering(all, CHECKS_PER_STEP, isOnWantedNode) : all;
        const sorted = yield* sortingByDistance(view, near, checks, ({ data }) => data.node);
        const listOf = (part: readonly Resource<CheckData>[]): JsonList =>
          textList(part, checkJson, checkText, filter && ((check) => filter(checkJson(check))));
        return { list: joinedList(yield* view.mapInParts('catalog.checks', sorted, listOf)) };
      }
      return { steps: replying() };
    },
  });
}
