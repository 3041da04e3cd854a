// The commands that change one part of a resource.
import { create } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, quote } from '../../lib/errors.js';
import { retryOnConflict } from '../../resource/retry.js';
import { statusFromJson } from '../../resource/service/json.js';
import { defineCliCommand, print } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';
import { readDataArgument } from '../input.js';
import { completeTypeAndName } from './completions.js';
import { describeId, RemoteTypes } from './remote-types.js';
import { parseYamlObject } from './yaml.js';

const version = flag.string('VERSION', 'Change it only at this version');

export const patch = defineCliCommand({
  usage: 'TYPE NAME PATCH',
  description: [
    'Changes some fields, and leaves the others. PATCH is a merge patch over data, metadata and labels, in JSON or YAML.',
    'It may be @FILE, or - for standard input. A null removes a value, and a list is replaced whole:',
    '',
    `  praetor resource patch rollout web '{"data": {"paused": true}}'`,
  ].join('\n'),
  flags: {
    'field-manager': flag.string('NAME', 'Who the fields that it sets belong to (default: patch)'),
    version,
    ...connectionFlags,
  },
  arity: [3, 3],
  flagsAnywhere: true,
  complete: completeTypeAndName,
  async run({ flags, args: [typeName = '', name = '', text = ''] }) {
    const remote = await RemoteTypes.connect(flags);
    const type = remote.find(typeName);
    const changes = parseYamlObject('the patch', await readDataArgument(text), type.schema);
    if (Object.keys(changes).length === 0) throw invalid('the patch is empty');
    const { id } = await remote.patch(type.idOf(name), changes, flags['field-manager'], flags.version);
    print(`${describeId(id)} was patched`);
  },
});

export const label = defineCliCommand({
  usage: 'TYPE NAME KEY=VALUE|KEY- …',
  description: 'Sets labels, and removes those that are written KEY-.',
  flags: { overwrite: flag.switch('Allow a label to get another value'), ...connectionFlags },
  arity: [3, Number.POSITIVE_INFINITY],
  flagsAnywhere: true,
  complete: completeTypeAndName,
  async run({ flags, args: [typeName = '', name = '', ...words] }) {
    const changes = words.map((word) => {
      const [, key, value, removed] = /^(?:([^=]+)=(.*)|([^=]+)-)$/s.exec(word) ?? [];
      if (!key && !removed) throw invalid(`${quote(word)} is neither KEY=VALUE nor KEY-`);
      return [key ?? removed ?? '', value ?? null] as const;
    });
    const remote = await RemoteTypes.connect(flags);
    const id = remote.find(typeName).idOf(name);
    const labelled = await retryOnConflict(async () => {
      const stored = flags.overwrite ? undefined : await remote.read(id);
      const labels = new Map(Object.entries(stored?.labels ?? {}));
      const [taken] = changes.find(([key, value]) => value !== null && (labels.get(key) ?? value) !== value) ?? [];
      if (taken) throw invalid(`it already has ${taken}=${labels.get(taken)}: give -overwrite to change that`);
      return await remote.patch(id, { labels: Object.fromEntries(changes) }, 'label', stored?.version);
    });
    print(`${describeId(labelled.id)} was labelled`);
  },
});

export const setOwner = defineCliCommand({
  usage: 'TYPE NAME [OWNER-TYPE OWNER-NAME]',
  description: 'Gives a resource an owner, with which it is then deleted. With -none it has no owner afterwards.',
  flags: { none: flag.switch('Clear the owner'), version, ...connectionFlags },
  arity: [2, 4],
  flagsAnywhere: true,
  complete: completeTypeAndName,
  async run({ flags, args }) {
    if (args.length !== (flags.none ? 2 : 4)) throw invalid("give either the owner's type and name, or -none");
    const [typeName = '', name = '', ownerType, ownerName = ''] = args;
    const remote = await RemoteTypes.connect(flags);
    remote.demandExtensions('set-owner');
    // With no tenancy, the owner is looked for in the resource's own namespace, if its type has namespaces.
    const owner = ownerType === undefined ? undefined : { type: remote.find(ownerType).type, name: ownerName };
    const request = { id: remote.find(typeName).idOf(name), owner, version: flags.version };
    const { resource } = await remote.rpcs.setOwner(create(wire.SetOwnerRequestSchema, request), {});
    print(
      `${describeId(resource?.id)} now has ${resource?.owner ? `the owner ${describeId(resource.owner)}` : 'no owner'}`,
    );
  },
});

export const setStatus = defineCliCommand({
  usage: 'TYPE NAME KEY STATUS',
  description: [
    "Replaces one key of a resource's status, for its present generation. STATUS is JSON or YAML, @FILE, or -:",
    '',
    `  praetor resource set-status rollout web ci '{"conditions": [{"type": "Tested", "state": "STATE_TRUE"}]}'`,
  ].join('\n'),
  flags: { version, ...connectionFlags },
  arity: [4, 4],
  flagsAnywhere: true,
  complete: completeTypeAndName,
  async run({ flags, args: [typeName = '', name = '', key = '', text = ''] }) {
    const remote = await RemoteTypes.connect(flags);
    const type = remote.find(typeName);
    const given = parseYamlObject('the status', await readDataArgument(text), type.status);
    const { id, generation: observedGeneration } = await remote.read(type.idOf(name));
    const status = statusFromJson({ observedGeneration, ...given }, type, remote.descriptors);
    await remote.rpcs.writeStatus(
      create(wire.WriteStatusRequestSchema, { id, key, status, version: flags.version }),
      {},
    );
    print(`${describeId(id)} has its new status`);
  },
});
