import { definitionJson } from '../../config/definitions.js';
import { errorAt } from '../../lib/config/document.js';
import { readLayers } from '../../lib/config/layers.js';
import { itemsOf } from '../../lib/config/setting.js';
import { invalid, messageOf } from '../../lib/errors.js';
import { type Json, stringifyJson } from '../../lib/json/exact.js';
import { splitHostPort } from '../../lib/net/address.js';
import { connect } from '../api.js';
import { defineCliCommand, print, printError } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag, type Parsed } from '../flags.js';

const serviceFlags = {
  name: flag.string('NAME', "The service's name"),
  id: flag.string('ID', 'Its ID on this agent (default: its name)'),
  address: flag.string('ADDRESS', "Its address (default: the node's)"),
  port: flag.uint64('N', 'Its port'),
  socket: flag.string('PATH', 'Its Unix socket, instead of an address and a port'),
  kind: flag.string('KIND', 'Its kind, for a gateway'),
  tag: flag.strings('TAG', 'A tag. May be repeated'),
  meta: flag.pairs('Metadata. May be repeated'),
  'tagged-address': flag.pairs('Another address, such as wan=192.0.2.1:443. May be repeated'),
};

interface Found {
  readonly id: string;
  readonly name: string;
  readonly json: Json;
}

export const register = defineCliCommand({
  usage: '[FILE...]',
  description: 'Registers services with an agent: those that configuration files define, or one from the flags.',
  flags: { ...serviceFlags, ...connectionFlags },
  arity: [0, Number.POSITIVE_INFINITY],
  async run({ flags, args, given }) {
    const hasFlags = given.some(({ name }) => Object.hasOwn(serviceFlags, name));
    if (hasFlags === args.length > 0) throw invalid('give either files, or a service with -name and the other flags');
    const services = hasFlags ? [serviceOf(flags)] : await servicesIn(args);
    const api = await connect(flags);
    for (const { name, json } of services) {
      await api.call('PUT', '/v1/agent/service/register', {}, stringifyJson(json));
      print(`Registered service: ${name}`);
    }
  },
});

export const deregister = defineCliCommand({
  usage: '[FILE...]',
  description: 'Removes services from an agent: those that configuration files define, or one by its ID.',
  flags: { id: flag.string('ID', "The service's ID"), ...connectionFlags },
  arity: [0, Number.POSITIVE_INFINITY],
  async run({ flags, args }) {
    if (Boolean(flags.id) === args.length > 0) throw invalid('give either files or -id');
    const ids = flags.id ? [flags.id] : (await servicesIn(args)).map(({ id }) => id);
    const api = await connect(flags);
    for (const id of ids) {
      await api.call('PUT', `/v1/agent/service/deregister/${id}`);
      print(`Deregistered service: ${id}`);
    }
  },
});

function serviceOf(flags: Parsed<typeof serviceFlags>['flags']): Omit<Found, 'id'> {
  const addresses = flags['tagged-address'].map(([tag, text]) => {
    const { host, port } = splitHostPort(text, 0);
    return [tag, { Address: host, Port: port }];
  });
  const json = {
    Name: flags.name,
    ID: flags.id,
    Kind: flags.kind,
    Address: flags.address,
    Port: flags.port,
    SocketPath: flags.socket,
    Tags: flags.tag,
    Meta: Object.fromEntries(flags.meta),
    TaggedAddresses: Object.fromEntries(addresses),
  };
  return { name: flags.name ?? '', json };
}

/** All are checked before any is sent. */
async function servicesIn(paths: readonly string[]): Promise<Found[]> {
  const { serviceDefinitionShape } = await import('../../config/local-definitions.js');
  const fields = (await readLayers({ paths })).flatMap((layer) => (layer.kind === 'object' ? layer.fields : []));
  const isService = ({ key }: { key: string }): boolean => /^services?$/i.test(key);
  for (const { key } of fields.filter((field) => !isService(field)))
    printError(`Warning: ${key} is no service, and is passed over`);
  const found = fields
    .filter(isService)
    .flatMap(({ value }) => itemsOf(value))
    .map((node) => {
      const json = definitionJson(node);
      try {
        const { id, name } = serviceDefinitionShape(json, 'service').service;
        return { id, name, json };
      } catch (error) {
        throw errorAt(node, messageOf(error));
      }
    });
  if (found.length === 0) throw invalid(`no service is defined in ${paths.join(', ')}`);
  return found;
}
