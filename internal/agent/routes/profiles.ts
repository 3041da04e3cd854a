import { defineCoreRoute } from '../../gateway/core-route.js';
import { param } from '../../gateway/params.js';
import { type Reply, textReply } from '../../gateway/reply.js';
import type { Route } from '../../gateway/route.js';
import { invalid, PraetorError } from '../../lib/errors.js';
import type { Profiler } from '../../lib/telemetry/profiler.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import type { Host } from '../host.js';

const LONGEST_SECONDS = 600n;
const requires = { kind: 'operator', access: 'read' } as const;

const INDEX = `profile?seconds=30  Where the main thread spends its processor time
heap                The objects in use, by the stack that allocated them
goroutine           The sockets, timers and requests in progress, by kind
`;

/** The paths of Go's net/http/pprof. Every other name there, such as "trace", is particular to Go's runtime. */
export function profileRoutes(host: Host): Route[] {
  const profiler = (): Profiler => {
    if (!host.profiler) throw new PraetorError('not_found', 'Profiling is off: set enable_debug');
    return host.profiler;
  };
  return [
    defineCoreRoute({
      method: 'GET',
      path: '/debug/pprof/',
      summary: 'The profiles, which need enable_debug',
      requires,
      handle: () => profiler() && textReply(200, INDEX),
    }),
    defineCoreRoute({
      method: 'GET',
      path: '/debug/pprof/profile',
      summary: 'A CPU profile',
      requires,
      params: { seconds: param.uint64 },
      handle({ signal }, { seconds = 30n }) {
        if (seconds < 1n || seconds > LONGEST_SECONDS) throw invalid(`?seconds must be from 1 to ${LONGEST_SECONDS}`);
        return replyOf(profiler().cpu(() => sleep(systemClock, 1000 * Number(seconds), signal)));
      },
    }),
    defineCoreRoute({
      method: 'GET',
      path: '/debug/pprof/heap',
      summary: 'A heap profile',
      requires,
      handle: () => replyOf(profiler().heap()),
    }),
    defineCoreRoute({
      method: 'GET',
      path: '/debug/pprof/goroutine',
      summary: "The event loop's active resources",
      requires,
      handle: () => replyOf(profiler().activeResources()),
    }),
  ];
}

async function replyOf(profile: Promise<Uint8Array>): Promise<Reply> {
  return { body: await profile, headers: { 'Content-Type': 'application/octet-stream' } };
}
