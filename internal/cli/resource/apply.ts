import { create } from '@bufbuild/protobuf';
import { structuredPatch } from 'diff';
import { stringify } from 'yaml';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { hasCode, messageOf, PraetorError } from '../../lib/errors.js';
import { DELETION_TIMESTAMP, FINALIZERS } from '../../resource/finalizers.js';
import { defineCliCommand, Exit, print, printError } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';
import { type FileResource, fileFlags, readResources } from './files.js';
import { describeId, type RemoteTypes } from './remote-types.js';

const sharedFlags = {
  ...fileFlags,
  force: flag.switch('Take the fields that the file names from the managers who have patched them'),
  ...connectionFlags,
};

interface Change {
  readonly before: wire.Resource | undefined;
  readonly after: wire.Resource;
}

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
    'A field that a patch has set stays as it is, unless the file names it.',
  ].join('\n'),
  flags: {
    diff: flag.switch('Print what changes, in place of the resources'),
    'dry-run': flag.switch('Print what would change, and store nothing'),
    ...sharedFlags,
  },
  arity: [0, Number.POSITIVE_INFINITY],
  flagsAnywhere: true,
  async run({ flags, args }) {
    const { remote, wanted } = await readResources([...flags.f, ...args], flags);
    const changes = await applyAll(remote, wanted, flags.force, flags['dry-run']);
    if (flags.diff || flags['dry-run']) {
      for (const change of changes) print(describeChange(change, changedLines(remote, change), flags['dry-run']));
      return;
    }
    const resources = changes.map(({ after }) => remote.typeOf(after).json(after));
    print(JSON.stringify(resources.length === 1 ? resources[0] : { resources }, null, 2));
  },
});

export const diff = defineCliCommand({
  usage: '-f FILE',
  description:
    'Prints what "resource apply" would change. It exits with 0 if that is nothing, with 1 if not, and with 2 on an error.',
  flags: sharedFlags,
  arity: [0, Number.POSITIVE_INFINITY],
  flagsAnywhere: true,
  failureCode: 2,
  async run({ flags, args }) {
    const { remote, wanted } = await readResources([...flags.f, ...args], flags);
    const changes = await applyAll(remote, wanted, flags.force, true).catch(async (error: unknown) => {
      if (!hasCode(error, 'aborted')) throw error;
      const forced = await applyAll(remote, wanted, true, true);
      printError(
        `Warning: an apply needs -force, because of ${/a conflict in .*/s.exec(messageOf(error))?.[0] ?? messageOf(error)}`,
      );
      return forced;
    });
    const differing = changes
      .map((change) => ({ change, lines: changedLines(remote, change) }))
      .filter(({ lines }) => lines.length > 0);
    for (const { change, lines } of differing) print(describeChange(change, lines, true));
    if (differing.length > 0 || changes.some(({ after }) => after.metadata[DELETION_TIMESTAMP])) throw new Exit(1);
  },
});

async function applyAll(
  remote: RemoteTypes,
  wanted: readonly FileResource[],
  force: boolean,
  dryRun: boolean,
): Promise<Change[]> {
  if (wanted.some(({ resource }) => Object.keys(resource.labels).length > 0)) remote.demandExtensions('a label');
  const stored = await Promise.all(wanted.map(({ resource }) => storedAs(resource, remote)));
  const operations = wanted.map(({ resource, fields }, position) => {
    const value = {
      resource: withStoredOwnerAndFinalizers(resource, stored[position]),
      apply: { fields, force },
    };
    return { operation: { case: 'write' as const, value } };
  });
  const { resources } = await remote.rpcs
    .transact(create(wire.TransactRequestSchema, { operations, dryRun }), {})
    .catch((error: unknown) => Promise.reject(explained(error, wanted)));
  for (const { id } of resources.filter(({ metadata }) => metadata[DELETION_TIMESTAMP]))
    printError(`Warning: ${describeId(id)} is being deleted. Apply it again once it has gone`);
  return resources.map((after, position) => ({ before: stored[position], after }));
}

async function storedAs({ id }: wire.Resource, remote: RemoteTypes): Promise<wire.Resource | undefined> {
  return await remote.readIfPresent(id).catch((error: unknown) => {
    // The write will say what is wrong, and for which resource.
    if (hasCode(error, 'invalid_argument')) return undefined;
    throw error;
  });
}

/** A server keeps these in an apply by itself. One of release 0.1.0 takes it for a plain write, and would not. */
function withStoredOwnerAndFinalizers(resource: wire.Resource, stored: wire.Resource | undefined): wire.Resource {
  const finalizers = stored?.metadata[FINALIZERS];
  return {
    ...resource,
    owner: resource.owner ?? stored?.owner,
    metadata: { ...(finalizers && { [FINALIZERS]: finalizers }), ...resource.metadata },
  };
}

function explained(error: unknown, wanted: readonly FileResource[]): unknown {
  if (!(error instanceof PraetorError)) return error;
  const [, position, reason] = /^operations\[(\d+)\]: (.*)/s.exec(error.message) ?? [];
  const place = wanted[Number(position)]?.placeOf(error);
  if (!place) return error;
  return new PraetorError(
    error.code,
    `nothing was written, because of resource ${Number(position) + 1}: ${reason} (${place})`,
  );
}

function changedLines(remote: RemoteTypes, { before, after }: Change): string[] {
  const textOf = (resource: wire.Resource): string => {
    const { labels, metadata, data } = remote.typeOf(after).json(resource);
    return stringify({ labels, metadata, data }, { sortMapEntries: true, lineWidth: 0 });
  };
  return structuredPatch('', '', before ? textOf(before) : '', textOf(after)).hunks.flatMap(({ lines }) => lines);
}

function describeChange({ before, after }: Change, lines: readonly string[], isDry: boolean): string {
  const outcome =
    lines.length === 0 ? 'is unchanged' : `${isDry ? 'would be' : 'was'} ${before ? 'changed' : 'created'}`;
  return [`${describeId(after.id)} ${outcome}`, ...lines].join('\n');
}
