// translate_wan_addrs: an agent with that setting is shown other datacenters' nodes and services at their WAN addresses.
import type { Node } from '../../../gen/praetor/catalog/v1/node_pb.js';
import type { Service } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { param } from '../../../sdk/authoring.js';
import type { Placed, Stored } from './instances.js';

/** Such an agent adds it to each read, with the name of its own datacenter. */
export const translationParams = { 'seen-from': param.string };

export interface Translator {
  node(node: Stored<Node>): Stored<Node>;
  service(service: Stored<Service>): Stored<Service>;
  instance<T extends Placed>(instance: T): T;
}

const AS_STORED: Translator = { node: (node) => node, service: (service) => service, instance: (instance) => instance };

const ACROSS_WAN: Translator = {
  node: (node) => ({ ...node, data: { ...node.data, address: node.data.taggedAddresses.wan || node.data.address } }),
  service(service) {
    const { address, port, taggedAddresses } = service.data;
    const { wan } = taggedAddresses;
    return { ...service, data: { ...service.data, address: wan?.address || address, port: wan?.port || port } };
  },
  instance: (instance) => ({
    ...instance,
    node: ACROSS_WAN.node(instance.node),
    service: ACROSS_WAN.service(instance.service),
  }),
};

export function translator(seenFrom: string | undefined, datacenter: string): Translator {
  return seenFrom && seenFrom !== datacenter ? ACROSS_WAN : AS_STORED;
}
