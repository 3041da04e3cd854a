import { type AgentOptions, assembleAgent, type Server } from './agent/agent.js';
import type { Config } from './config/config.js';
import { invalid } from './lib/errors.js';
import type { ServerParts } from './server/server.js';

/** Starts a server or a client agent, as the configuration says. Only the code of that role is loaded. */
export async function startAgent(config: Config, options: AgentOptions & ServerParts): Promise<Server> {
  const { modules = [], backend } = options;
  if (config.role === 'client') {
    if (modules.length > 0 || backend) throw invalid('modules and backends run on servers, and this is a client agent');
    const { openClientRole } = await import('./client/client.js');
    return await assembleAgent(config, options, openClientRole);
  }
  if (backend && config.cluster)
    throw invalid(
      'a backend of your own replaces the Raft group, so it cannot be combined with bootstrap_expect, storage.etcd, storage.postgres or a replicatedLog. ' +
        'To have such servers join each other with retry_join, set bootstrap = true on each',
    );
  const { openServerRole } = await import('./server/server.js');
  return await assembleAgent(config, options, (deps) => openServerRole(deps, options));
}
