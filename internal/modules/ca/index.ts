import { defineModule, type Module } from '../../../sdk/authoring.js';
import { founder, herald, Root } from './root.js';
import { agentSigner, signAgent } from './sign-agent.js';

export { signAgent };

export interface CaConfig {
  readonly datacenter: string;
  readonly domain: string;
  readonly signsAgents: boolean;
  onRoots(roots: readonly string[]): void;
}

/** The built-in certificate authority. It has no root until something needs one. */
export function caModule({ datacenter, domain, signsAgents, onRoots }: CaConfig): Module {
  return defineModule({
    types: [Root],
    procedures: [signsAgents ? agentSigner(datacenter, domain) : signAgent],
    controllers: signsAgents ? [founder(datacenter), herald(onRoots)] : [],
  });
}
