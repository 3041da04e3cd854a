import { invalid } from '../lib/errors.js';
import { systemMemoryBytes } from '../lib/process/memory.js';
import { type Platform, RESTORE_PERMISSION } from '../resource/platform.js';
import { isArchive } from '../storage/snapshot/archive.js';
import { writeSnapshot } from '../storage/snapshot/file.js';
import { defineCoreRoute } from './core-route.js';
import type { Route } from './route.js';

export const SNAPSHOT_PATH = '/v1/snapshot';
/** The file is held in memory before the quota can be checked against it. */
export const MAX_SNAPSHOT_BYTES = Math.floor(Math.min(2 ** 31, systemMemoryBytes() / 4));

export interface ConvertedSnapshot {
  readonly file: Uint8Array;
  /** A line for each thing that it lacks. */
  readonly skipped: readonly string[];
}

/** Resolves to nothing if the file is not a snapshot of Consul. */
type Convert = (file: Uint8Array) => Promise<ConvertedSnapshot | undefined>;

/** /v1/snapshot. It covers all types, so it belongs to no module. `saved` is called once a snapshot has been sent whole. */
export function snapshotRoutes(platform: Platform, saved: () => void, convert: Convert): Route[] {
  return [
    defineCoreRoute({
      method: 'GET',
      path: SNAPSHOT_PATH,
      summary: 'Save the whole state',
      // A snapshot holds every secret, so reading one needs the same permission as restoring one.
      requires: RESTORE_PERMISSION,
      params: { format: parseFormat },
      async handle(request, { format }) {
        const isForConsul = format ? format === 'consul' : wantsConsulFormat(request.header('User-Agent'));
        const state = await request.read(() => platform.storage.store.state.clone());
        async function* file(): AsyncGenerator<Uint8Array> {
          const now = platform.clock.now();
          const own = writeSnapshot(state, platform.registry.layouts, now);
          yield* isForConsul
            ? (await import('../storage/snapshot/consul-envelope.js')).inConsulEnvelope(own, state.index, now)
            : own;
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
        const converted = isArchive(body) ? await convert(body) : undefined;
        await platform.restore(converted?.file ?? body, call);
        return converted ? { json: { Skipped: converted.skipped } } : {};
      },
    }),
  ];
}

/** Consul's CLI and its Go library send Go's own User-Agent, and take no other format. */
export function wantsConsulFormat(userAgent: string): boolean {
  return userAgent.startsWith('Go-http-client/');
}

function parseFormat(text: string | undefined): string | undefined {
  if (text === undefined || text === 'consul' || text === 'praetor') return text;
  throw invalid('it must be "praetor" or "consul"');
}
