// The routes about the agent's own health.
import { defineCoreRoute } from '../../gateway/core-route.js';
import type { Route } from '../../gateway/route.js';
import { problemsJson } from '../../monitoring/problem-json.js';
import type { Host } from '../host.js';

const NOT_CACHED = { 'Cache-Control': 'no-store' };

export function healthRoutes({ role, config, deps }: Host): Route[] {
  return [
    defineCoreRoute({
      method: 'GET',
      path: '/livez',
      summary: '200 as long as the agent answers requests. It needs no token, and has no body',
      isNeverShed: true,
      handle: () => ({ headers: NOT_CACHED }),
    }),
    defineCoreRoute({
      method: 'GET',
      path: '/readyz',
      summary: '200 if it can serve reads and writes or, with ?stale, stale reads. Otherwise 503',
      isNeverShed: true,
      handle: async ({ stale, signal }) => ({
        status: !signal.aborted && (await role.isReady(stale)) ? 200 : 503,
        headers: NOT_CACHED,
      }),
    }),
    defineCoreRoute({
      method: 'GET',
      path: '/v1/agent/problems',
      summary: 'What its checks of itself find wrong',
      requires: { kind: 'operator', access: 'read' },
      isNeverShed: true,
      handle: () => ({ json: { Node: config.node.name, Problems: problemsJson(deps.monitoring.problems.problems()) } }),
    }),
  ];
}
