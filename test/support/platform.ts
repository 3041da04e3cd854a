import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { systemClock } from '../../internal/lib/clock.js';
import { SYSTEM } from '../../internal/resource/access.js';
import { clientOver } from '../../internal/resource/client.js';
import { Footprint } from '../../internal/resource/footprint.js';
import { Platform } from '../../internal/resource/platform.js';
import { Registry } from '../../internal/resource/registry.js';
import { createResourceService, serviceRegistrations } from '../../internal/resource/service/service.js';
import { defineCommand, namespaceSources } from '../../sdk/index.js';

const call = { caller: SYSTEM, namespace: '', consistency: 'default' };

/** The platform with no modules and no doors. `run` makes a command of any function of a transaction. */
export async function openPlatform(backend, types) {
  const listed = defineCommand({ name: 'test', input: EmptySchema, output: EmptySchema, run: () => ({}) });
  const registry = new Registry([
    serviceRegistrations,
    { types, commands: [listed], extensions: [namespaceSources.add(() => true)] },
  ]);
  const platform = new Platform(registry, backend, systemClock);
  await platform.open();
  return {
    platform,
    store: platform.storage.store,
    client: clientOver(createResourceService(platform), call),
    close: () => platform.storage.close(),
    async run(body) {
      let result;
      const run = (tx) => {
        result = body(tx);
        return {};
      };
      await platform.run({ ...listed, run }, {}, call);
      return result;
    },
    query(body) {
      const footprint = new Footprint();
      const value = body(platform.view(call, footprint));
      return { value, index: footprint.index, spans: footprint.spans };
    },
  };
}
