import { create } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, quote } from '../../lib/errors.js';
import { FOREGROUND } from '../../resource/finalizers.js';
import { parseDeletePolicy } from '../../resource/service/requests.js';
import { typeFromWire } from '../../resource/service/wire.js';
import { defineCliCommand, print } from '../command.js';
import { connectionFlags } from '../connection.js';
import { type FlagValues, flag } from '../flags.js';
import { completeTypeAndName } from './completions.js';
import { fileFlags, readResources } from './files.js';
import { RemoteTypes } from './remote-types.js';

const deleteFlags = {
  ...fileFlags,
  policy: flag.string(
    'POLICY',
    'What it owns is deleted after it ("background", the default), before it ("foreground"), or kept ("orphan")',
  ),
  version: flag.string('VERSION', 'Delete only at this version'),
  ...connectionFlags,
};

export const remove = defineCliCommand({
  usage: 'TYPE NAME | -f FILE',
  description:
    'Deletes a resource, or those of a file, the last first. One that has finalizers stays until they are removed. Deleting what is absent succeeds.',
  flags: deleteFlags,
  arity: [0, 2],
  flagsAnywhere: true,
  complete: completeTypeAndName,
  async run({ flags, args }) {
    if (args.length !== (flags.f.length > 0 ? 0 : 2)) throw invalid('give either TYPE and NAME, or -f');
    if (flags.f.length > 0 && flags.version !== undefined)
      throw invalid('-version is for one resource, and not for -f');
    if (flags.recursive && flags.f.length === 0) throw invalid('-recursive is for the folders of -f');
    const policy = parseDeletePolicy(flags.policy);
    const { remote, targets } = await targetsOf(args, flags);
    if (policy !== wire.DeletePolicy.BACKGROUND) remote.demandExtensions('-policy');
    for (const { id, version } of targets) {
      const request = create(wire.DeleteRequestSchema, { id, version, policy });
      const { finalizers } = await remote.rpcs.delete(request, {});
      const named = `${typeFromWire(id?.type)}: ${id?.name}`;
      const awaited = finalizers.map((name) =>
        name === FOREGROUND ? 'what it owns to be deleted' : `its controller to remove the finalizer ${quote(name)}`,
      );
      print(
        awaited.length > 0
          ? `Marked for deletion ${named}. It waits for ${awaited.join(', and for ')}`
          : `Success! Deleted ${named}`,
      );
    }
  },
});

async function targetsOf(
  [typeName, name = '']: readonly string[],
  flags: FlagValues<typeof deleteFlags>,
): Promise<{ remote: RemoteTypes; targets: { id: wire.ID | undefined; version: string | undefined }[] }> {
  if (typeName === undefined) {
    const { remote, wanted } = await readResources(flags.f, flags);
    // With a uid, a resource that has been made again would stay, and count as deleted.
    const targets = wanted.map(({ resource: { id, version } }) => ({ id: id && { ...id, uid: '' }, version }));
    return { remote, targets: targets.reverse() };
  }
  const remote = await RemoteTypes.connect(flags);
  return { remote, targets: [{ id: remote.find(typeName).idOf(name), version: flags.version }] };
}
