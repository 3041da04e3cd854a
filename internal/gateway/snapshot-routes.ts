import { type Platform, RESTORE_PERMISSION } from '../resource/platform.js';
import { writeSnapshot } from '../storage/snapshot/file.js';
import { defineRoute, type Route } from './route.js';

const MAX_FILE_BYTES = 2 ** 30;

/** /v1/snapshot. It is about every type at once, and so belongs to no module. */
export function snapshotRoutes(platform: Platform): Route[] {
  return [
    defineRoute({
      method: 'GET',
      path: '/v1/snapshot',
      summary: 'Save the whole state',
      // A snapshot holds every secret, so reading one takes as much as restoring one.
      requires: RESTORE_PERMISSION,
      async handle(request) {
        const state = await request.read(() => platform.storage.store.state.clone());
        return {
          stream: writeSnapshot(state, platform.registry.layouts, platform.clock.now()),
          headers: { 'Content-Type': 'application/octet-stream', 'X-Consul-Index': String(state.index) },
        };
      },
    }),
    defineRoute({
      method: 'PUT',
      path: '/v1/snapshot',
      summary: 'Replace the whole state with a snapshot',
      requires: RESTORE_PERMISSION,
      bodyLimit: { bytes: MAX_FILE_BYTES },
      async handle({ body, call }) {
        await platform.restore(body, call);
        return {};
      },
    }),
  ];
}
