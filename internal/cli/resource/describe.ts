import { create } from '@bufbuild/protobuf';
import { stringify } from 'yaml';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { valueAt } from '../../lib/json/merge-patch.js';
import { pathOf } from '../../resource/field-owners.js';
import { DELETION_TIMESTAMP, FINALIZERS, finalizersOf } from '../../resource/finalizers.js';
import { defineCliCommand, print, printTable } from '../command.js';
import { connectionFlags } from '../connection.js';
import { ageOf, ageOfResource, stateOf } from './columns.js';
import { completeTypeAndName } from './completions.js';
import { eventsOf, lastSeenOf } from './events.js';
import { describeId, RemoteTypes } from './remote-types.js';
import { TYPE_HELP } from './type-names.js';

const MOST_CHILDREN = 50;
const NONE = '<none>';

export const describe = defineCliCommand({
  usage: 'TYPE NAME',
  description: `Prints a resource for a reader: its data, status, finalizers, owner, children and events.\n${TYPE_HELP}`,
  flags: connectionFlags,
  arity: [2, 2],
  flagsAnywhere: true,
  complete: completeTypeAndName,
  async run({ flags, args: [typeName = '', name = ''] }) {
    const remote = await RemoteTypes.connect(flags);
    const type = remote.find(typeName);
    const resource = await remote.read(type.idOf(name));
    const [{ resources: children }, events] = await Promise.all([
      remote.rpcs.listByOwner(create(wire.ListByOwnerRequestSchema, { owner: resource.id }), {}),
      eventsOf(remote, resource.id),
    ]);
    const json = type.json(resource);
    printTable(summaryOf(resource, type.id));
    printYaml('Data', json.data);
    for (const key of Object.keys(resource.status)) {
      const data = valueAt(json, ['status', key, 'data']);
      if (data) printYaml(`Status of ${JSON.stringify(key)}`, data);
    }
    printSection('Conditions', ['TYPE', 'STATE', 'REASON', 'FROM', 'MESSAGE'], conditionsOf(resource));
    const owners = Object.entries(resource.fieldOwners).map(([pointer, manager]) => [
      pathOf(pointer).join('.'),
      manager,
    ]);
    if (owners.length > 0) printSection('Field owners', ['FIELD', 'MANAGER'], owners);
    const rows = children.slice(0, MOST_CHILDREN).map((child) => [describeId(child.id), ageOfResource(child)]);
    printSection('Children', ['RESOURCE', 'AGE'], rows);
    if (children.length > rows.length) print(`  and ${children.length - rows.length} more`);
    printSection(
      'Events',
      ['LAST SEEN', 'TYPE', 'REASON', 'COUNT', 'FROM', 'MESSAGE'],
      events.map((event) => [
        ageOf(lastSeenOf(event)),
        event.warning ? 'Warning' : 'Normal',
        event.reason,
        String(event.count),
        event.source,
        event.message,
      ]),
    );
  },
});

function summaryOf(resource: wire.Resource, type: string): string[][] {
  const { id, owner, labels, version } = resource;
  const { [FINALIZERS]: _, [DELETION_TIMESTAMP]: deleting, ...metadata } = resource.metadata;
  const pairs = (map: Record<string, string>): string =>
    Object.entries(map)
      .map(([key, value]) => `${key}=${value}`)
      .join(', ');
  return [
    ['Name:', id?.name],
    ...(id?.tenancy?.namespace ? [['Namespace:', id.tenancy.namespace]] : []),
    ['Type:', type],
    ['UID:', id?.uid],
    ['Version:', version],
    ['Age:', ageOfResource(resource)],
    ...(deleting ? [['Deleting since:', deleting]] : []),
    ['Labels:', pairs(labels)],
    ['Metadata:', pairs(metadata)],
    ['Finalizers:', finalizersOf(resource.metadata).join(', ')],
    ['Owner:', owner && describeId(owner)],
  ].map((row) => row.map((cell) => cell || NONE));
}

function conditionsOf({ status, generation }: wire.Resource): string[][] {
  return Object.entries(status).flatMap(([key, { conditions, observedGeneration }]) =>
    conditions.map((condition) => [
      condition.type,
      `${stateOf(condition)}${observedGeneration === generation ? '' : ' (outdated)'}`,
      condition.reason,
      key,
      condition.message,
    ]),
  );
}

function printSection(title: string, header: readonly string[], rows: readonly (readonly string[])[]): void {
  if (rows.length === 0) return print(`${title}: ${NONE}`);
  print(`${title}:`);
  printTable([header, ...rows].map((row) => ['', ...row]));
}

/** YAML escapes control characters, so a value cannot steer the terminal. */
function printYaml(title: string, value: unknown): void {
  print(`${title}:\n${stringify(value, { lineWidth: 0 }).trimEnd().replace(/^/gm, '  ')}`);
}
