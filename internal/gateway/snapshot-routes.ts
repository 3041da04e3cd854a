import { systemMemoryBytes } from '../lib/process/memory.js';
import { type Platform, RESTORE_PERMISSION } from '../resource/platform.js';
import { writeSnapshot } from '../storage/snapshot/file.js';
import { defineCoreRoute } from './core-route.js';
import type { Route } from './route.js';

export const SNAPSHOT_PATH = '/v1/snapshot';
/** The file is held in memory before the quota can be checked against it. */
export const MAX_SNAPSHOT_BYTES = Math.floor(Math.min(2 ** 31, systemMemoryBytes() / 4));

/** /v1/snapshot. It covers all types, so it belongs to no module. `saved` is called once a snapshot has been sent whole. */
export function snapshotRoutes(platform: Platform, saved: () => void): Route[] {
  return [
    defineCoreRoute({
      method: 'GET',
      path: SNAPSHOT_PATH,
      summary: 'Save the whole state',
      // A snapshot holds every secret, so reading one needs the same permission as restoring one.
      requires: RESTORE_PERMISSION,
      async handle(request) {
        const state = await request.read(() => platform.storage.store.state.clone());
        async function* file(): AsyncGenerator<Uint8Array> {
          yield* writeSnapshot(state, platform.registry.layouts, platform.clock.now());
          saved();
        }
        return {
          stream: file(),
          headers: { 'Content-Type': 'application/octet-stream', 'X-Consul-Index': String(state.index) },
        };
      },
    }),
    defineCoreRoute({
      method: 'PUT',
      path: SNAPSHOT_PATH,
      summary: 'Replace the whole state with a snapshot',
      requires: RESTORE_PERMISSION,
      bodyLimit: { bytes: MAX_SNAPSHOT_BYTES },
      async handle({ body, call }) {
        await platform.restore(body, call);
        return {};
      },
    }),
  ];
}
