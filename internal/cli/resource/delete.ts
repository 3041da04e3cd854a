import { create } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { typeFromWire } from '../../resource/service/wire.js';
import { defineCliCommand, print } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';
import { RemoteTypes } from './remote-types.js';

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
