import { invalid } from '../../lib/errors.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, printError, printTable } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';

const { string, list, map, optional } = shape;

const nodeShape = lenient({
  ID: string,
  Node: string,
  Address: string,
  Datacenter: string,
  TaggedAddresses: map(string),
  Meta: map(string),
  NodeMeta: map(string),
});
const nodeServicesShape = optional(lenient({ Services: map(lenient({ Service: string, Tags: list(string) })) }));

const nodeMeta = flag.pairs('Only nodes with this metadata. May be repeated');

export const datacenters = defineCliCommand({
  usage: '',
  description: 'Lists the datacenters.',
  flags: connectionFlags,
  arity: [0, 0],
  async run({ flags }) {
    const api = await connect(flags);
    printTable(list(string)(await api.call('GET', '/v1/catalog/datacenters'), 'the answer').map((name) => [name]));
  },
});

export const nodes = defineCliCommand({
  usage: '',
  description: 'Lists the nodes of the catalog.',
  flags: {
    detailed: flag.switch('Print whole IDs, tagged addresses and metadata'),
    near: flag.string('NODE', 'Sort by the round trip from this node, or from "_agent"'),
    'node-meta': nodeMeta,
    service: flag.string('NAME', 'Only nodes with an instance of this service'),
    filter: flag.string('EXPRESSION', 'Only those that match'),
    ...apiFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const api = await connect(flags);
    const path = flags.service ? `/v1/catalog/service/${flags.service}` : '/v1/catalog/nodes';
    const params = { near: flags.near, filter: flags.filter, 'node-meta': metaParams(flags['node-meta']) };
    const found = list(nodeShape)(await api.call('GET', path, params), 'the answer');
    if (found.length === 0) return printError('No nodes match the given query - try expanding your search.');
    const rows = found.map(({ Node, ID, Address, Datacenter, TaggedAddresses, Meta, NodeMeta }) =>
      flags.detailed
        ? [Node, ID, Address, Datacenter, pairsText(TaggedAddresses), pairsText({ ...Meta, ...NodeMeta })]
        : [Node, ID.slice(0, 8), Address, Datacenter],
    );
    printTable([['Node', 'ID', 'Address', 'DC', ...(flags.detailed ? ['TaggedAddresses', 'Meta'] : [])], ...rows]);
  },
});

export const services = defineCliCommand({
  usage: '',
  description: 'Lists the names of the services in the catalog.',
  flags: {
    node: flag.string('NODE', 'Only those on this node'),
    'node-meta': nodeMeta,
    tags: flag.switch("Print each service's tags"),
    ...apiFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    if (flags.node && flags['node-meta'].length > 0) throw invalid('-node cannot be combined with -node-meta');
    const api = await connect(flags);
    const tagsByName = new Map<string, readonly string[]>();
    if (flags.node) {
      const node = nodeServicesShape(await api.call('GET', `/v1/catalog/node/${flags.node}`), 'the answer');
      for (const { Service, Tags } of Object.values(node?.Services ?? {}))
        tagsByName.set(Service, [...(tagsByName.get(Service) ?? []), ...Tags]);
    } else {
      const answer = await api.call('GET', '/v1/catalog/services', { 'node-meta': metaParams(flags['node-meta']) });
      for (const [name, tags] of Object.entries(map(list(string))(answer, 'the answer'))) tagsByName.set(name, tags);
    }
    if (tagsByName.size === 0) return printError('No services match the given query - try expanding your search.');
    const tagsOf = (name: string): string => [...new Set(tagsByName.get(name))].sort().join(',');
    printTable([...tagsByName.keys()].sort().map((name) => (flags.tags ? [name, tagsOf(name)] : [name])));
  },
});

function metaParams(pairs: readonly (readonly [string, string])[]): string[] {
  return pairs.map((pair) => pair.join(':'));
}

function pairsText(pairs: Readonly<Record<string, string>>): string {
  return Object.entries(pairs)
    .map((pair) => pair.join('='))
    .sort()
    .join(', ');
}
