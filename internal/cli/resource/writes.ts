import { create } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, orInvalid } from '../../lib/errors.js';
import { parseJson } from '../../lib/json/exact.js';
import { decodeText } from '../../lib/text.js';
import { resourceFromJson } from '../../resource/service/json.js';
import { required } from '../../resource/service/requests.js';
import { typeFromWire } from '../../resource/service/wire.js';
import { defineCliCommand, print } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';
import { readInput } from '../input.js';
import { type RemoteType, RemoteTypes } from './remote-types.js';

export const apply = defineCliCommand({
  usage: '-f FILE',
  description: [
    'Creates or replaces a resource, and prints it. The file is JSON, as "resource read" prints it:',
    '',
    '  {"id": {"type": {"group": "kv", "groupVersion": "v1", "kind": "Entry"}, "name": "a"}, "data": {"value": "aGk="}}',
    '',
    'If it has a version, the write succeeds only at that version.',
  ].join('\n'),
  flags: { f: flag.string('FILE', 'The file, or - for standard input'), ...connectionFlags },
  arity: [0, 1],
  flagsAnywhere: true,
  async run({ flags, args }) {
    const [path, another] = [flags.f, ...args].filter((each) => each !== undefined);
    if (path === undefined || another !== undefined) throw invalid('give one file, with -f');
    if (/\.(hcl|ya?ml)$/i.test(path)) throw invalid(`${path}: a resource must be written in JSON`);
    const bytes = await readInput(path);
    const document = parseJson(
      orInvalid(path, () => decodeText(bytes)),
      path,
    );
    const remote = await RemoteTypes.connect(flags);
    const typeOf = ({ id }: wire.Resource): RemoteType => remote.find(typeFromWire(required(id?.type, 'id.type')));
    const resource = orInvalid(path, () =>
      resourceFromJson(document, (envelope) => typeOf(envelope).schema, remote.descriptors),
    );
    const { type, tenancy, json } = typeOf(resource);
    const own = resource.id?.tenancy;
    for (const unit of ['namespace', 'partition'] as const) {
      if (own?.[unit] && flags[unit] && own[unit] !== flags[unit])
        throw invalid(`${path} names another ${unit} than -${unit}`);
      tenancy[unit] = own?.[unit] || tenancy[unit];
    }
    resource.id = { ...required(resource.id, 'id'), type, tenancy };
    const written = await remote.rpcs.write(create(wire.WriteRequestSchema, { resource }), {});
    print(JSON.stringify(json(written.resource), null, 2));
  },
});

export const remove = defineCliCommand({
  usage: 'TYPE NAME',
  description:
    'Deletes a resource. One that has finalizers stays until they are removed. Deleting what is absent succeeds.',
  flags: { version: flag.string('VERSION', 'Delete only at this version'), ...connectionFlags },
  arity: [2, 2],
  flagsAnywhere: true,
  async run({ flags, args: [typeName = '', name] }) {
    const remote = await RemoteTypes.connect(flags);
    const { type, tenancy } = remote.find(typeName);
    await remote.rpcs.delete(
      create(wire.DeleteRequestSchema, { id: { type, tenancy, name }, version: flags.version }),
      {},
    );
    print(`Success! Deleted ${typeFromWire(type)}: ${name}`);
  },
});
