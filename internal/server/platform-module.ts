import { timestampMs } from '@bufbuild/protobuf/wkt';
import type { Module } from '../../sdk/module.js';
import { defineController } from '../controller/controller.js';
import { requeueAt } from '../controller/result.js';
import { defineRunnable, type Runnable } from '../controller/runnable.js';
import { TypeDefinition } from '../modules/types/index.js';
import { ResourceEvent } from '../resource/event-type.js';
import { EVENT_LIFETIME_MS, guardedEvents } from '../resource/events.js';
import type { Platform } from '../resource/platform.js';
import { storageIdOf } from '../resource/schemas.js';
import { needsRewriting, rewriteResources } from '../resource/versions/rewrite.js';
import { TypeStorage } from '../resource/versions/type-storage.js';

/** The types that the resource service itself keeps, with their background work. */
export function platformModule(platform: Platform): Module {
  return {
    types: [guardedEvents(() => platform.registry), TypeStorage],
    commands: [rewriteResources],
    controllers: [eventExpiry],
    runnables: [rewriter(platform)],
  };
}

const eventExpiry = defineController({
  name: 'core/event-expiry',
  for: ResourceEvent,
  async reconcile({ resource: { id, version, data }, client, clock }) {
    const due = (data.lastSeen ? timestampMs(data.lastSeen) : 0) + EVENT_LIFETIME_MS;
    return due > clock.now().getTime()
      ? requeueAt(new Date(due))
      : await client.delete(ResourceEvent, { ...id, version });
  },
});

/** Migrates stored versions, and fills the indexes that run-time types have gained. */
function rewriter(platform: Platform): Runnable {
  return defineRunnable({
    name: 'core/rewriter',
    watches: [TypeDefinition, TypeStorage],
    async run({ run }) {
      const { registry, storage } = platform;
      const errors: string[] = [];
      for (const { id } of new Map(registry.types().map((type) => [storageIdOf(type), type])).values()) {
        // The type is looked up each time, since it may be changed or removed meanwhile.
        for (
          let type = registry.find(id);
          type && needsRewriting(storage.store.state, registry.wholeKindOf(type));
          type = registry.find(id)
        ) {
          const { error } = await run(rewriteResources, { type: id });
          if (!error) continue;
          errors.push(error);
          break;
        }
      }
      if (errors.length > 0) throw new Error(errors[0]);
    },
  });
}
