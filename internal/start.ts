import type { Module } from '../sdk/module.js';
import { type AgentOptions, assembleAgent, type Server } from './agent/agent.js';
import type { Config } from './config/config.js';
import { invalid } from './lib/errors.js';
import type { Backend } from './storage/backend.js';

export interface StartOptions extends AgentOptions {
  readonly modules?: readonly Module[] | undefined;
  readonly backend?: Backend | undefined;
}

/** Starts a server or a client agent, as the configuration says. Only the code of that role is loaded. */
export async function startAgent(config: Config, options: StartOptions): Promise<Server> {
  const { modules = [], backend } = options;
  if (config.role !== 'client') {
    const { openServerRole } = await import('./server/server.js');
    return await assembleAgent(config, options, (deps) => openServerRole(deps, modules, backend));
  }
  if (modules.length > 0 || backend) throw invalid('modules and backends run on servers, and this is a client agent');
  const { openClientRole } = await import('./client/client.js');
  return await assembleAgent(config, options, openClientRole);
}
