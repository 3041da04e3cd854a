import { create } from '@bufbuild/protobuf';
import { WriteRequestSchema } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { TypeStorageSchema } from '../../../gen/praetor/core/v1/type_storage_pb.js';
import { hasCode, PraetorError } from '../../lib/errors.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { pack, typeToWire } from '../../resource/service/wire.js';
import { defineCliCommand, interruption, print, printError } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';
import { completeType } from '../resource/completions.js';
import { RemoteTypes } from '../resource/remote-types.js';

const POLL_MS = 250;
const RESUME = 'The servers go on with it. Run this command again to follow it';

export const migrate = defineCliCommand({
  usage: 'TYPE',
  description: [
    'Makes TYPE the version in which its kind is stored, and follows the leader as it rewrites the resources. All versions',
    'are served meanwhile. A name without a version stands for the newest. It goes on if this command or the leader stops.',
  ].join('\n'),
  flags: { detach: flag.switch('Only start it'), ...connectionFlags },
  arity: [1, 1],
  flagsAnywhere: true,
  complete: completeType,
  async run({ flags, args: [name = ''] }) {
    const remote = await RemoteTypes.connect(flags);
    remote.demandExtensions('type migrate');
    const { id: typeId, type, info } = remote.find(name);
    const storedVersion = type.groupVersion;
    const resource = {
      id: { type: typeToWire('core.v1.TypeStorage'), name: info.storedUnder.toLowerCase() },
      data: pack(TypeStorageSchema, create(TypeStorageSchema, { storedVersion })),
    };
    const written = await remote.rpcs.write(create(WriteRequestSchema, { resource }), {});
    if (flags.detach) return print(`Migrating to ${typeId}`);
    const signal = interruption();
    for (let told = 0; !signal.aborted; await sleep(systemClock, POLL_MS, signal)) {
      const current = await remote.read(written.resource?.id).catch((error: unknown) => {
        if (!hasCode(error, 'unavailable')) throw error;
        return void printError('Waiting for the servers');
      });
      // A follower may not have this command's own write yet.
      if (!current?.data || Number(current.version) < Number(written.resource?.version)) continue;
      const storage = fromBinary(TypeStorageSchema, current.data.value);
      if (storage.storedVersion !== storedVersion)
        throw new PraetorError('aborted', `someone has started a migration to ${storage.storedVersion} meanwhile`);
      if (storage.error)
        throw new PraetorError(
          'failed_precondition',
          `${storage.error}\nCorrect or delete that resource, or correct the conversion. ${RESUME}`,
        );
      if (!storage.migrating) return print(`All resources are stored as ${typeId}`);
      if (storage.checked !== told) print(`${storage.checked} of ${storage.total}`);
      told = storage.checked;
    }
    throw new PraetorError('canceled', `interrupted. ${RESUME}`);
  },
});
