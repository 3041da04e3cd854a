import type { Agent } from 'node:http';

const agents = new Map<typeof Agent, Agent>();

/**
 * A shared connection pool that never uses a proxy, of the class of node:http or of node:https. Node.js's global agents
 * send everything to HTTP_PROXY, loopback included, once NODE_USE_ENV_PROXY is set. Otherwise this one is like them.
 */
export function directAgent(Kind: typeof Agent): Agent {
  const agent = agents.get(Kind) ?? new Kind({ keepAlive: true, timeout: 5000 });
  agents.set(Kind, agent);
  return agent;
}
