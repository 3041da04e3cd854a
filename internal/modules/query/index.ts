import { defineModule, type Module } from '../../../sdk/authoring.js';
import { executeQuery } from './execute.js';
import { failOverAmong } from './failover.js';
import { endWithSession, PreparedQuery } from './prepared-query.js';
import { changeQuery, queryRoutes } from './routes.js';

export { executeQuery } from './execute.js';
export { failOver } from './failover.js';
export { queryShape } from './json.js';
export { PreparedQuery } from './prepared-query.js';

/** Prepared queries and their templates: /v1/query. */
export function queryModule(datacenter: string, datacenters: () => readonly string[]): Module {
  return defineModule({
    types: [PreparedQuery],
    commands: [changeQuery],
    queries: [executeQuery],
    procedures: [failOverAmong(datacenters)],
    reactions: [endWithSession],
    routes: queryRoutes(datacenter),
  });
}
