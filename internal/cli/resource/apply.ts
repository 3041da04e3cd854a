import { create } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { hasCode, invalid, orInvalid, PraetorError } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { decodeText } from '../../lib/text/decode.js';
import { FINALIZERS } from '../../resource/finalizers.js';
import { resourceFromJson } from '../../resource/service/json.js';
import { required } from '../../resource/service/requests.js';
import { typeFromWire } from '../../resource/service/wire.js';
import { defineCliCommand, print } from '../command.js';
import { type ConnectionFlags, connectionFlags } from '../connection.js';
import { flag } from '../flags.js';
import { readInput } from '../input.js';
import { readDocuments } from './documents.js';
import { type RemoteType, RemoteTypes } from './remote-types.js';

export const apply = defineCliCommand({
  usage: '-f FILE',
  description: [
    'Creates or replaces the resources of a file, all of them or none, and prints them. The file is YAML, JSON or HCL:',
    '',
    '  type: kv.v1.Entry              resource "kv.v1.Entry" "a" {',
    '  name: a                          data { value = "aGk=" }',
    '  data: {value: aGk=}            }',
    '',
    'What "resource read" and "resource list" print will do too. A resource with a version is written only at that version.',
  ].join('\n'),
  flags: {
    f: flag.strings('FILE', 'The file, or - for standard input. May be repeated'),
    diff: flag.switch('Print what changes, in place of the resources'),
    'dry-run': flag.switch('Print what would change, and store nothing'),
    ...connectionFlags,
  },
  arity: [0, Number.POSITIVE_INFINITY],
  flagsAnywhere: true,
  async run({ flags, args }) {
    const paths = [...flags.f, ...args];
    if (paths.length === 0) throw invalid('give a file, with -f');
    const files: [string, Buffer][] = [];
    for (const path of paths) files.push([path, await readInput(path)]);
    const remote = await RemoteTypes.connect(flags);
    const wanted: wire.Resource[] = [];
    for (const [path, bytes] of files) wanted.push(...(await resourcesIn(path, bytes, remote, flags)));
    const twice = wanted.map(labelOf).find((label, position, all) => all.indexOf(label) !== position);
    if (twice) throw invalid(`${twice} is given twice`);
    const stored = await Promise.all(wanted.map((resource) => storedAs(resource, remote)));
    const written = await write(
      wanted.map((resource, position) => withStoredOwnerAndFinalizers(resource, stored[position])),
      remote,
      flags['dry-run'],
    );
    const json = (resource: wire.Resource): JsonObject => typeOf(resource, remote).json(resource);
    if (!flags.diff && !flags['dry-run']) {
      const resources = written.map(json);
      return print(JSON.stringify(resources.length === 1 ? resources[0] : { resources }, null, 2));
    }
    for (const [position, after] of written.entries()) {
      const before = stored[position];
      print(await describeChange(labelOf(after), before && json(before), json(after), flags['dry-run']));
    }
  },
});

async function resourcesIn(
  path: string,
  bytes: Buffer,
  remote: RemoteTypes,
  flags: ConnectionFlags,
): Promise<wire.Resource[]> {
  const documents = await readDocuments(
    path,
    orInvalid(path, () => decodeText(bytes)),
    (type) => remote.find(type).schema,
  );
  if (documents.length === 0) throw invalid(`${path} holds no resource`);
  return documents.map((document, position) =>
    orInvalid(documents.length > 1 ? `${path}, resource ${position + 1}` : path, () => {
      const resource = resourceFromJson(document, (envelope) => typeOf(envelope, remote).schema, remote.descriptors);
      const { type, tenancy } = typeOf(resource, remote);
      const own = resource.id?.tenancy;
      for (const unit of ['namespace', 'partition'] as const) {
        if (own?.[unit] && flags[unit] && own[unit] !== flags[unit])
          throw invalid(`it names another ${unit} than -${unit}`);
        tenancy[unit] = own?.[unit] || tenancy[unit];
      }
      return {
        ...resource,
        id: { ...required(resource.id, 'id'), name: required(resource.id?.name, 'name'), type, tenancy },
      };
    }),
  );
}

async function storedAs({ id }: wire.Resource, { rpcs }: RemoteTypes): Promise<wire.Resource | undefined> {
  try {
    return (await rpcs.read(create(wire.ReadRequestSchema, { id }), {})).resource;
  } catch (error) {
    // The write will say what is wrong, and for which resource.
    if (hasCode(error, 'not_found') || hasCode(error, 'invalid_argument')) return undefined;
    throw error;
  }
}

/** If the file does not mention the owner or a controller's finalizers, the stored ones are kept. */
function withStoredOwnerAndFinalizers(resource: wire.Resource, stored: wire.Resource | undefined): wire.Resource {
  const finalizers = stored?.metadata[FINALIZERS];
  return {
    ...resource,
    owner: resource.owner ?? stored?.owner,
    metadata: { ...(finalizers && { [FINALIZERS]: finalizers }), ...resource.metadata },
  };
}

async function write(
  resources: readonly wire.Resource[],
  { rpcs }: RemoteTypes,
  dryRun: boolean,
): Promise<wire.Resource[]> {
  const operations = resources.map((resource) => ({ operation: { case: 'write' as const, value: { resource } } }));
  try {
    return (await rpcs.transact(create(wire.TransactRequestSchema, { operations, dryRun }), {})).resources;
  } catch (error) {
    if (!(error instanceof PraetorError)) throw error;
    throw new PraetorError(
      error.code,
      error.message.replace(
        /^operations\[(\d+)\]/,
        (_, position) => `nothing was written, because of resource ${Number(position) + 1}`,
      ),
    );
  }
}

async function describeChange(
  label: string,
  before: JsonObject | undefined,
  after: JsonObject,
  isDry: boolean,
): Promise<string> {
  const [{ stringify }, { structuredPatch }] = await Promise.all([import('yaml'), import('diff')]);
  const textOf = ({ metadata, data }: JsonObject): string =>
    stringify({ metadata, data }, { sortMapEntries: true, lineWidth: 0 });
  const { hunks } = structuredPatch('', '', before ? textOf(before) : '', textOf(after));
  const verb = before ? 'changed' : 'created';
  const outcome = hunks.length === 0 ? 'is unchanged' : `${isDry ? 'would be' : 'was'} ${verb}`;
  return [`${label} ${outcome}`, ...hunks.flatMap(({ lines }) => lines)].join('\n');
}

function typeOf({ id }: wire.Resource, remote: RemoteTypes): RemoteType {
  return remote.find(typeFromWire(required(id?.type, 'type')));
}

function labelOf({ id }: wire.Resource): string {
  const namespace = id?.tenancy?.namespace;
  return `${typeFromWire(id?.type)} ${JSON.stringify(id?.name)}${namespace && namespace !== 'default' ? ` in ${namespace}` : ''}`;
}
