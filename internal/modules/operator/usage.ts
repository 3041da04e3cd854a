import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { type Usage, UsageSchema } from '../../../gen/praetor/operator/v1/usage_pb.js';
import { defineQuery, defineRoute, type Json, param, type Route, type View } from '../../../sdk/authoring.js';
import { atOnce, type Steps } from '../../lib/async/steps.js';
import { Node, SERVER_SERVICE, Service, ServiceSummary } from '../catalog/index.js';
import { OPERATOR_READ } from './raft-routes.js';

const MESH_KINDS = [
  'api-gateway',
  'connect-native',
  'connect-proxy',
  'ingress-gateway',
  'mesh-gateway',
  'terminating-gateway',
];

export const countUsage = defineQuery({
  name: 'operator.usage',
  input: EmptySchema,
  output: UsageSchema,
  run: (view) => atOnce(counting(view)),
  steps: counting,
});

function* counting(view: View): Steps<Omit<Usage, '$typeName'>> {
  view.demand({ ...OPERATOR_READ, namespace: '', name: '' });
  const meshInstances = Object.fromEntries(MESH_KINDS.map((kind) => [kind, 0]));
  const usage = { nodes: 0, services: 0, instances: 0, billableInstances: 0, meshInstances };
  yield* view.system.scan(Service, { namespace: '*' }, ({ data: { kind, name, connectNative } }) => {
    const counted = kind || (connectNative ? 'connect-native' : '');
    if (MESH_KINDS.includes(counted)) meshInstances[counted] = (meshInstances[counted] ?? 0) + 1;
    if (!kind && name !== SERVER_SERVICE) usage.billableInstances++;
    usage.instances++;
  });
  yield* view.system.scan(Node, {}, () => usage.nodes++);
  yield* view.system.scan(ServiceSummary, { namespace: '*' }, () => usage.services++);
  return usage;
}

/** `datacenters` gives this one first. */
export function usageRoute(datacenters: () => readonly string[]): Route {
  return defineRoute({
    method: 'GET',
    path: '/v1/operator/usage',
    summary: 'How many nodes, services and instances there are. With ?global, in every datacenter that answers',
    params: { global: param.boolean },
    rateLimitClass: 'catalog',
    async handle(request, { global }) {
      const [own = '', ...others] = datacenters();
      const usages = new Map([[own, await request.askBlocking(countUsage, {})]]);
      const askOther = async (name: string): Promise<unknown> =>
        usages.set(name, await request.inDatacenter(name).ask(countUsage, {}));
      // As in Consul, a datacenter that cannot be asked is left out.
      if (global) await Promise.allSettled(others.map(askOther));
      return { json: { Usage: Object.fromEntries([...usages].map(([name, usage]) => [name, usageJson(usage)])) } };
    },
  });
}

function usageJson({ nodes, services, instances, meshInstances, billableInstances }: Usage): Json {
  return {
    Services: services,
    ServiceInstances: instances,
    ConnectServiceInstances: meshInstances,
    BillableServiceInstances: billableInstances,
    Nodes: nodes,
  };
}
