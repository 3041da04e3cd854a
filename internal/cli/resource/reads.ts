import { create } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { defineCliCommand, interruption, print } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';
import { completeType, completeTypeAndName } from './completions.js';
import { RemoteTypes } from './remote-types.js';
import { selectionFlags, selectionOf } from './selection.js';
import { TYPE_HELP } from './type-names.js';

export const read = defineCliCommand({
  usage: 'TYPE NAME',
  description: `Prints a resource as JSON.\n${TYPE_HELP}`,
  flags: connectionFlags,
  arity: [2, 2],
  flagsAnywhere: true,
  complete: completeTypeAndName,
  async run({ flags, args: [typeName = '', name = ''] }) {
    const remote = await RemoteTypes.connect(flags);
    const { idOf, json } = remote.find(typeName);
    print(JSON.stringify(json(await remote.read(idOf(name))), null, 2));
  },
});

export const list = defineCliCommand({
  usage: 'TYPE',
  description: `Prints the resources of a type as JSON.\n${TYPE_HELP}`,
  flags: { ...selectionFlags, ...connectionFlags },
  arity: [1, 1],
  flagsAnywhere: true,
  complete: completeType,
  async run({ flags, args: [typeName = ''] }) {
    const remote = await RemoteTypes.connect(flags);
    const type = remote.find(typeName);
    const resources = [];
    for await (const each of remote.list(create(wire.ListRequestSchema, selectionOf(remote, type, flags, false))))
      resources.push(type.json(each));
    print(JSON.stringify({ resources }, null, 2));
  },
});

export const watch = defineCliCommand({
  usage: 'TYPE',
  description:
    'Prints the resources of a type and then every change, one JSON event to a line, until it is interrupted.',
  flags: {
    ...selectionFlags,
    'after-index': flag.uint64('N', 'Resume after the event with this resumeIndex'),
    ...connectionFlags,
  },
  arity: [1, 1],
  flagsAnywhere: true,
  complete: completeType,
  async run({ flags, args: [typeName = ''] }) {
    const remote = await RemoteTypes.connect(flags);
    const type = remote.find(typeName);
    const request = create(wire.WatchListRequestSchema, {
      ...selectionOf(remote, type, flags, true),
      afterIndex: flags['after-index'],
    });
    for await (const { event, resumeIndex } of remote.rpcs.watchList(request, { signal: interruption() })) {
      const resource = event.case === 'upsert' || event.case === 'delete' ? type.json(event.value.resource) : undefined;
      print(JSON.stringify({ event: event.case, resumeIndex: Number(resumeIndex) || undefined, resource }));
    }
  },
});
