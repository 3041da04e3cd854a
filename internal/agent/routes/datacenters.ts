import { defineRoute, type Route } from '../../gateway/route.js';
import type { Json } from '../../lib/json/exact.js';
import { coordinateJson } from '../../modules/catalog/index.js';
import type { Pools } from '../pools.js';

/** Routes that a server answers from the WAN pool, even without a leader. */
export function datacenterRoutes(pools: Pools): Route[] {
  return [
    defineRoute({
      method: 'GET',
      path: '/v1/catalog/datacenters',
      summary: 'The datacenters that can be asked, nearest first',
      cached: true,
      datacenter: 'local',
      handle: () => ({ json: pools.datacenters() }),
    }),
    defineRoute({
      method: 'GET',
      path: '/v1/coordinate/datacenters',
      summary: "The network coordinates of the WAN pool's servers, by datacenter",
      datacenter: 'local',
      handle() {
        const servers = pools.wanServers();
        const rowsOf = (wanted: string): Json[] =>
          servers.flatMap(({ datacenter, node, coordinate }) =>
            datacenter === wanted && coordinate ? { Node: node, Segment: '', Coord: coordinateJson(coordinate) } : [],
          );
        const names = [
          ...new Set(servers.filter(({ coordinate }) => coordinate).map(({ datacenter }) => datacenter)),
        ].sort();
        return { json: names.map((Datacenter) => ({ Datacenter, AreaID: 'wan', Coordinates: rowsOf(Datacenter) })) };
      },
    }),
  ];
}
