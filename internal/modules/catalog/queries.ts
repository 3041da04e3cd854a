// What agents ask of the catalog: for DNS, for anti-entropy and for alias checks.
import * as calls from '../../../gen/praetor/catalog/v1/calls_pb.js';
import { defineQuery, type View } from '../../../sdk/authoring.js';
import { atOnce, type Steps } from '../../lib/async/steps.js';
import { canonicalIp } from '../../lib/net/address.js';
import { checksOnNode } from './check.js';
import { messagesOf, type Wanted } from './instances.js';
import { findNode, Node } from './node.js';
import { Service, servicesOnNode } from './service.js';
import { findingInParts } from './shown-instances.js';

export const findInstances = defineQuery({
  name: 'catalog.instances',
  input: calls.InstancesRequestSchema,
  output: calls.InstancesResponseSchema,
  run: (view, wanted) => atOnce(answering(view, wanted)),
  steps: answering,
});

function* answering(view: View, wanted: Wanted): Steps<{ instances: calls.Instance[] }> {
  const parts = yield* findingInParts(view, wanted, messagesOf);
  return { instances: ([] as calls.Instance[]).concat(...parts) };
}

export const describeNode = defineQuery({
  name: 'catalog.node',
  input: calls.NodeRequestSchema,
  output: calls.NodeResponseSchema,
  run(view, { node: name, withContents }) {
    const node = findNode(view, name)?.data;
    if (!node || !withContents) return { node };
    return { node, services: servicesOnNode(view, node.name), checks: checksOnNode(view, node.name) };
  },
});

export const findAddress = defineQuery({
  name: 'catalog.address',
  input: calls.AddressRequestSchema,
  output: calls.AddressResponseSchema,
  run(view, { address }) {
    const nodes = nodesAt(view, address);
    return nodes.length > 0 ? { nodes } : { service: view.list(Service, at(address))[0]?.data.name };
  },
});

export function nodesAt(view: View, address: string): string[] {
  return view.list(Node, at(address)).map(({ data }) => data.name);
}

function at(address: string): { match: { index: 'address'; value: string } } {
  return { match: { index: 'address', value: canonicalIp(address) ?? '' } };
}
