import { create } from '@bufbuild/protobuf';
import { stringify } from 'yaml';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid } from '../../lib/errors.js';
import { defineCliCommand, interruption, print, printError, printTable } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';
import { columnsOf } from './columns.js';
import { completeTypeAndName } from './completions.js';
import { type RemoteType, RemoteTypes } from './remote-types.js';
import { selectionFlags, selectionOf } from './selection.js';
import { TYPE_HELP } from './type-names.js';

const FORMATS = ['table', 'json', 'yaml'];

interface Output {
  /** What there is at the start. */
  all(resources: readonly wire.Resource[]): void;
  one(resource: wire.Resource, isDeleted: boolean): void;
}

export const get = defineCliCommand({
  usage: 'TYPE [NAME]',
  description: `Prints resources as a table, or whole. With -namespace '*' it shows all namespaces.\n${TYPE_HELP}`,
  flags: {
    format: flag.string('FORMAT', '"table" (the default), "json" or "yaml"'),
    ...selectionFlags,
    'show-labels': flag.switch('Add a column with the labels'),
    watch: flag.switch('Go on to print each change, until it is interrupted'),
    ...connectionFlags,
  },
  arity: [1, 2],
  flagsAnywhere: true,
  complete: completeTypeAndName,
  async run({ flags, args: [typeName = '', name] }) {
    const { format = 'table' } = flags;
    if (!FORMATS.includes(format)) throw invalid(`-format must be one of ${FORMATS.join(', ')}`);
    if (name !== undefined && (flags.selector || flags.filter || flags.prefix))
      throw invalid('give either a name, or -selector, -filter and -prefix');
    if (name !== undefined && flags.namespace === '*')
      throw invalid('a name needs one namespace: to search all, use -prefix');
    const remote = await RemoteTypes.connect(flags);
    const type = remote.find(typeName);
    const selection = selectionOf(remote, type, { ...flags, prefix: name ?? flags.prefix }, flags.watch);
    const output = format === 'table' ? table(type, flags['show-labels']) : documents(type, format, flags.watch);
    if (flags.watch) return await follow(remote, create(wire.WatchListRequestSchema, selection), name, output);
    if (name !== undefined) return output.one(await remote.read(type.idOf(name)), false);
    const resources: wire.Resource[] = [];
    for await (const resource of remote.list(create(wire.ListRequestSchema, selection))) resources.push(resource);
    if (resources.length === 0 && format === 'table') printError(`No ${type.id} was found`);
    else output.all(resources);
  },
});

async function follow(
  { rpcs }: RemoteTypes,
  request: wire.WatchListRequest,
  name: string | undefined,
  output: Output,
): Promise<void> {
  let snapshot: wire.Resource[] | undefined = [];
  for await (const { event } of rpcs.watchList(request, { signal: interruption() })) {
    if (event.case === 'endOfSnapshot') {
      output.all(snapshot ?? []);
      snapshot = undefined;
    } else if (event.value?.resource && (name === undefined || event.value.resource.id?.name === name)) {
      if (snapshot) snapshot.push(event.value.resource);
      else output.one(event.value.resource, event.case === 'delete');
    }
  }
}

function table(type: RemoteType, withLabels: boolean): Output {
  const columns = columnsOf(type, withLabels);
  const rowOf = (resource: wire.Resource): string[] => columns.map(({ cell }) => cell(resource));
  let widths: number[] | undefined;
  const printRows = (rows: string[][]): void => {
    widths = printTable(widths ? rows : [columns.map(({ title }) => title), ...rows], widths);
  };
  return {
    all: (resources) => printRows(resources.map(rowOf)),
    one: (resource, isDeleted) => printRows([[...rowOf(resource), ...(isDeleted ? ['(deleted)'] : [])]]),
  };
}

/** In a watch each resource is a document of its own, and one that has gone has `deleted: true`. */
function documents({ json }: RemoteType, format: string, isWatch: boolean): Output {
  const show = (document: object): void =>
    print(
      format === 'json'
        ? JSON.stringify(document, null, 2)
        : `${isWatch ? '---\n' : ''}${stringify(document, { lineWidth: 0 }).replace(/\n$/, '')}`,
    );
  return {
    all(resources) {
      for (const document of isWatch ? resources.map(json) : [{ resources: resources.map(json) }]) show(document);
    },
    one: (resource, isDeleted) => show({ ...(isDeleted && { deleted: true }), ...json(resource) }),
  };
}
