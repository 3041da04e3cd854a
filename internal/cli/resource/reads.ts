import { create } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { defineCliCommand, print } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';
import { RemoteTypes } from './remote-types.js';

const PAGE_SIZE = 1000;
const prefix = flag.string('TEXT', 'Only names that start with this');

export const read = defineCliCommand({
  usage: 'TYPE NAME',
  description: 'Prints a resource as JSON. TYPE is group.version.Kind, such as kv.v1.Entry.',
  flags: connectionFlags,
  arity: [2, 2],
  flagsAnywhere: true,
  async run({ flags, args: [typeName = '', name] }) {
    const remote = await RemoteTypes.connect(flags);
    const { type, tenancy, json } = remote.find(typeName);
    const { resource } = await remote.rpcs.read(create(wire.ReadRequestSchema, { id: { type, tenancy, name } }), {});
    print(JSON.stringify(json(resource), null, 2));
  },
});

export const list = defineCliCommand({
  usage: 'TYPE',
  description: 'Prints the resources of a type as JSON. TYPE is group.version.Kind, such as kv.v1.Entry.',
  flags: {
    prefix,
    filter: flag.string('EXPRESSION', "Only those that match, such as 'data.flags == 7'"),
    ...connectionFlags,
  },
  arity: [1, 1],
  flagsAnywhere: true,
  async run({ flags, args: [typeName = ''] }) {
    const remote = await RemoteTypes.connect(flags);
    const { type, tenancy, json } = remote.find(typeName);
    const request = create(wire.ListRequestSchema, {
      type,
      tenancy,
      namePrefix: flags.prefix,
      filter: flags.filter,
      pageSize: PAGE_SIZE,
    });
    const resources = [];
    do {
      const page = await remote.rpcs.list(request, {});
      resources.push(...page.resources.map(json));
      request.pageToken = page.nextPageToken;
    } while (request.pageToken);
    print(JSON.stringify({ resources }, null, 2));
  },
});

export const watch = defineCliCommand({
  usage: 'TYPE',
  description:
    'Prints the resources of a type and then every change, one JSON event to a line, until it is interrupted.',
  flags: {
    prefix,
    'after-index': flag.uint64('N', 'Resume after the event with this resumeIndex'),
    ...connectionFlags,
  },
  arity: [1, 1],
  flagsAnywhere: true,
  async run({ flags, args: [typeName = ''] }) {
    const remote = await RemoteTypes.connect(flags);
    const { type, tenancy, json } = remote.find(typeName);
    const request = create(wire.WatchListRequestSchema, {
      type,
      tenancy,
      namePrefix: flags.prefix,
      afterIndex: flags['after-index'],
    });
    const interruption = new AbortController();
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => interruption.abort());
    for await (const { event, resumeIndex } of remote.rpcs.watchList(request, { signal: interruption.signal })) {
      const resource = event.case === 'upsert' || event.case === 'delete' ? json(event.value.resource) : undefined;
      print(JSON.stringify({ event: event.case, resumeIndex: Number(resumeIndex) || undefined, resource }));
    }
  },
});
