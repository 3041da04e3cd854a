import { EmptySchema, UInt32ValueSchema } from '@bufbuild/protobuf/wkt';
import { mapResult } from '../../internal/lib/async/steps.js';
import { systemClock } from '../../internal/lib/time/clock.js';
import { SYSTEM } from '../../internal/resource/access.js';
import { clientOver } from '../../internal/resource/client.js';
import { Platform } from '../../internal/resource/platform.js';
import { ReadSet } from '../../internal/resource/read-set.js';
import { Registry } from '../../internal/resource/registry.js';
import { createResourceService, serviceRegistrations } from '../../internal/resource/service/service.js';
import { defineCommand, namespaceSources } from '../../sdk/index.js';

const call = { caller: SYSTEM, namespace: '', consistency: 'default' };
/** Shared by all platforms, since a follower's command is run by its leader. */
const jobs = new Map();
let lastJob = 0;

/** The platform with no modules and no endpoints. `run` makes a command of any function of a transaction. */
export async function openPlatform(backend, types) {
  const run = (tx, { value }) => {
    const job = jobs.get(value);
    job.result = job.body(tx);
    if (job.result instanceof Promise) return job.result;
    return mapResult(job.result, (result) => {
      job.result = result;
      return {};
    });
  };
  const listed = defineCommand({ name: 'test', input: UInt32ValueSchema, output: EmptySchema, run });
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
    async run(body, origin = {}) {
      const [value, job] = [++lastJob, { body, result: undefined }];
      jobs.set(value, job);
      await platform.run(listed, { value }, { ...call, ...origin }).finally(() => jobs.delete(value));
      return job.result;
    },
    query(body) {
      const readSet = new ReadSet();
      const value = body(platform.view(call, readSet));
      return { value, index: readSet.index, spans: readSet.spans };
    },
  };
}
