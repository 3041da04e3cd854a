import { create, type DescFile, type DescMessage, getOption, hasOption } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { TypeDefinitionSchema } from '../../../gen/praetor/core/v1/type_definition_pb.js';
import { resource as resourceOption } from '../../../gen/praetor/options/v1/options_pb.js';
import { invalid, PraetorError, quote } from '../../lib/errors.js';
import { fieldsWithOptions } from '../../resource/declared/fields.js';
import { descriptorSetOf } from '../../resource/service/types.js';
import { pack, typeFromWire, typeToWire } from '../../resource/service/wire.js';
import { defineCliCommand, print, printTable } from '../command.js';
import { connectionFlags } from '../connection.js';
import { type FlagValues, flag } from '../flags.js';
import { completeType } from '../resource/completions.js';
import { RemoteTypes } from '../resource/remote-types.js';
import { readSchemas } from './descriptors.js';
import { checkStored } from './stored-rules.js';

const DEFINITION = typeToWire('core.v1.TypeDefinition');

const registerFlags = {
  message: flag.strings(
    'NAME',
    'A message to register. May be repeated (default: each that has the resource option, or else each that is no field of another)',
  ),
  group: flag.string('NAME', 'The group (default: from the package, as "ops" from "acme.ops.v1")'),
  version: flag.string('VERSION', 'The version (default: the end of the package)'),
  kind: flag.string('NAME', "The kind, for one message (default: the message's name)"),
  scope: flag.string(
    'SCOPE',
    'namespace, partition or cluster (default: as the file declares, as it is, or else namespace)',
  ),
  'dry-run': flag.switch('Only say whether it would be taken'),
};

export const register = defineCliCommand({
  usage: 'FILE',
  description:
    'Registers types on a running cluster, or changes them, from a .proto file or a descriptor set. All are taken, or none.',
  flags: { ...registerFlags, ...connectionFlags },
  arity: [1, 1],
  flagsAnywhere: true,
  async run({ flags, args: [path = ''] }) {
    const messages = chosen(await readSchemas(path), flags.message);
    if (messages.length === 0) throw invalid(`${path} has no message`);
    if (flags.kind && messages.length > 1) throw invalid('-kind needs one -message');
    const remote = await RemoteTypes.connect(flags);
    const ids = messages.map((message) => idOf(message, flags));
    const operations = [];
    for (const [position, message] of messages.entries()) {
      const id = ids[position] ?? '';
      const [group, version, kind] = id.split('.');
      if (hasOption(message, resourceOption) || fieldsWithOptions(message).size > 0)
        remote.demandExtensions("a type with Praetor's options");
      const scope =
        flags.scope ||
        getOption(message, resourceOption).scope ||
        remote.types.find(({ type }) => typeFromWire(type) === id)?.scope;
      const definition = create(TypeDefinitionSchema, {
        group,
        version,
        kind,
        scope,
        message: message.typeName,
        descriptorSet: descriptorSetOf([message]),
      });
      await checkStored(remote, id, definition);
      const resource = {
        id: { type: DEFINITION, name: id.toLowerCase() },
        data: pack(TypeDefinitionSchema, definition),
      };
      operations.push({ operation: { case: 'write' as const, value: { resource } } });
    }
    await remote.rpcs.transact(create(wire.TransactRequestSchema, { operations, dryRun: flags['dry-run'] }), {});
    for (const id of ids) print(`${flags['dry-run'] ? 'Would register' : 'Registered'} ${id}`);
  },
});

export const list = defineCliCommand({
  usage: '',
  description: 'Lists the types: those of modules, and those that were registered.',
  flags: connectionFlags,
  arity: [0, 0],
  async run({ flags }) {
    const { types } = await RemoteTypes.connect(flags);
    const rows = types.map(({ type, scope, message, descriptorSet }) => [
      typeFromWire(type),
      scope,
      message,
      descriptorSet.length > 0 ? 'registered' : 'module',
    ]);
    printTable([['Type', 'Scope', 'Message', 'From'], ...rows]);
  },
});

export const remove = defineCliCommand({
  usage: 'TYPE',
  description: 'Removes a registered type that has no resources, or a version in which none is stored.',
  flags: connectionFlags,
  arity: [1, 1],
  flagsAnywhere: true,
  complete: completeType,
  async run({ flags, args: [name = ''] }) {
    const remote = await RemoteTypes.connect(flags);
    const { id, type, isRegistered } = remote.find(name);
    if (id.toLowerCase() !== name.toLowerCase()) throw invalid(`give the type in full, such as ${id}`);
    if (!isRegistered)
      throw new PraetorError('failed_precondition', `${typeFromWire(type)} is a module's, and cannot be removed`);
    await remote.rpcs.delete(
      create(wire.DeleteRequestSchema, { id: { type: DEFINITION, name: typeFromWire(type).toLowerCase() } }),
      {},
    );
    print(`Removed ${typeFromWire(type)}`);
  },
});

function chosen(files: readonly DescFile[], names: readonly string[]): DescMessage[] {
  const all = files.flatMap(({ messages }) => messages);
  const fieldsIn = (message: DescMessage): DescMessage['fields'] => [
    ...message.fields,
    ...message.nestedMessages.flatMap(fieldsIn),
  ];
  const parts = new Set(
    all.flatMap((whole) => fieldsIn(whole).flatMap(({ message }) => (message === whole ? [] : message))),
  );
  const declared = all.filter((message) => hasOption(message, resourceOption));
  if (names.length === 0) return declared.length > 0 ? declared : all.filter((message) => !parts.has(message));
  return names.map((wanted) => {
    const found = all.find(({ name, typeName }) => name === wanted || typeName === wanted);
    if (!found) throw invalid(`there is no message ${quote(wanted)}, only ${all.map(({ name }) => name).join(', ')}`);
    return found;
  });
}

function idOf({ file, name }: DescMessage, flags: FlagValues<typeof registerFlags>): string {
  const [, ownGroup, ownVersion] = /(\w+)\.(v\d+(?:[a-z]+\d*)?)$/.exec(file.proto.package) ?? [];
  const parts = [flags.group ?? ownGroup, flags.version ?? ownVersion, flags.kind ?? name];
  if (parts.some((part) => !part || part.includes('.')))
    throw invalid(
      `the package ${quote(file.proto.package)} does not end like "ops.v1": give -group and -version, with no dots`,
    );
  return parts.join('.');
}
