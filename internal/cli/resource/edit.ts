import { spawnSync } from 'node:child_process';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { stringify } from 'yaml';
import type { Resource } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, messageOf, PraetorError } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { mergePatchBetween } from '../../lib/json/merge-patch.js';
import { leavesOf, overlap, pathOf } from '../../resource/field-owners.js';
import { retryOnConflict } from '../../resource/retry.js';
import { withJsonNames } from '../../resource/service/message-json.js';
import { defineCliCommand, print } from '../command.js';
import { connectionFlags } from '../connection.js';
import { completeTypeAndName } from './completions.js';
import { describeId, type RemoteType, RemoteTypes } from './remote-types.js';
import { parseYamlObject } from './yaml.js';

export const edit = defineCliCommand({
  usage: 'TYPE NAME',
  description:
    'Opens a resource in $VISUAL, $EDITOR or vi, and writes what was changed as a patch. If that fails, the file is kept.',
  flags: connectionFlags,
  arity: [2, 2],
  flagsAnywhere: true,
  complete: completeTypeAndName,
  async run({ flags, args: [typeName = '', name = ''] }) {
    const remote = await RemoteTypes.connect(flags);
    remote.demandExtensions('edit');
    const type = remote.find(typeName);
    const opened = await remote.read(type.idOf(name));
    const folder = await mkdtemp(join(tmpdir(), 'praetor-edit-'));
    const path = join(folder, 'resource.yaml');
    const heading = `# ${describeId(opened.id)}\n# To change nothing, leave this file as it is, or empty it.\n`;
    await writeFile(path, heading + stringify(editablePartOf(type, opened), { lineWidth: 0 }));
    try {
      runEditor(path);
      const isChanged = await save(remote, type, opened, parseYamlObject(path, await readFile(path), type.schema));
      print(`${describeId(opened.id)} ${isChanged ? 'was edited' : 'is unchanged'}`);
    } catch (cause) {
      throw new PraetorError('aborted', `${messageOf(cause)}\nYour version is in ${path}`, { cause });
    }
    await rm(folder, { recursive: true });
  },
});

function editablePartOf({ json }: RemoteType, resource: Resource): JsonObject {
  return { labels: resource.labels, metadata: resource.metadata, data: json(resource).data };
}

/** The variable may hold arguments, so a shell runs it. The path is passed apart from it. */
function runEditor(path: string): void {
  const editor = process.env.VISUAL || process.env.EDITOR || 'vi';
  if (spawnSync('sh', ['-c', `${editor} "$1"`, 'sh', path], { stdio: 'inherit' }).status !== 0)
    throw invalid(`the editor, ${editor}, failed`);
}

/** What others have changed meanwhile stays, unless it is a field that was edited too. */
async function save(remote: RemoteTypes, type: RemoteType, opened: Resource, edited: JsonObject): Promise<boolean> {
  if (Object.keys(edited).length === 0) return false;
  const before = editablePartOf(type, opened);
  const after = { labels: {}, metadata: {}, ...edited, data: withJsonNames(type.schema, edited.data ?? {}) };
  const changes = mergePatchBetween(before, after);
  if (Object.keys(changes).length === 0) return false;
  await retryOnConflict(async () => {
    const current = await remote.read(opened.id);
    const theirs = leavesOf(mergePatchBetween(before, editablePartOf(type, current)));
    const [shared] = leavesOf(changes).find(([mine]) => theirs.some(([other]) => overlap(mine, other))) ?? [];
    if (shared) throw invalid(`someone else has changed ${pathOf(shared).join('.')} meanwhile`);
    await remote.patch(opened.id, changes, 'edit', current.version);
  });
  return true;
}
