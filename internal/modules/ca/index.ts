import { defineModule, defineRunnable, type Module, type Runnable, type View } from '../../../sdk/authoring.js';
import { type AuthorityOptions, adopt, authorityProcedures, createFirstRoot, delegationKeeper } from './authority.js';
import { configure, delegate, establish, signLeaf } from './calls.js';
import { Config, Delegation, Root, readTrust, trustIn } from './root.js';
import { rootReaper, rotate } from './rotation.js';
import { caRoutes } from './routes.js';
import { agentSigner, signAgent } from './sign-agent.js';

export { checkLeafNames } from './authority.js';
export { refuseAsDisabled as refuseWithoutMesh } from './calls.js';
export { Config, Root } from './root.js';
export { needTrust, rootsReply, timeJson } from './routes.js';
export { changeShape as caConfigShape } from './settings.js';
export { establish, readTrust, signAgent, signLeaf, trustIn };

export interface CaConfig extends AuthorityOptions {
  readonly signsServices: boolean;
  readonly signsAgents: boolean;
  onRoots(roots: readonly string[]): void;
}

/** The built-in certificate authority. It has no root until something needs one. */
export function caModule(config: CaConfig): Module {
  const { datacenter, domain, primary, signsServices, signsAgents, onRoots } = config;
  return defineModule({
    types: [Root, Config, Delegation],
    commands: [rotate, adopt],
    queries: [{ ...readTrust, run: (view: View) => trustIn(view, !primary) }],
    procedures: [
      signsAgents ? agentSigner(datacenter, domain) : signAgent,
      ...(signsServices ? authorityProcedures(config) : [establish, configure, signLeaf, delegate]),
    ],
    controllers: [rootReaper, ...(primary && signsServices ? [delegationKeeper(primary)] : [])],
    runnables: signsAgents ? [firstRoot(config), rootPublisher(onRoots)] : [],
    routes: caRoutes,
  });
}

/** Makes the first root, and again if a snapshot without one is restored. */
function firstRoot(options: AuthorityOptions): Runnable {
  return defineRunnable({
    name: 'ca/first-root',
    watches: [Root],
    async run({ client, run, clock }) {
      if ((await client.list(Root)).length === 0) await createFirstRoot(options, run, clock.now());
    },
  });
}

/** Gives each server the certificates of all roots, whenever they change. */
function rootPublisher(onRoots: (roots: readonly string[]) => void): Runnable {
  return defineRunnable({
    name: 'ca/root-publisher',
    placement: 'each-server',
    watches: [Root],
    run: async ({ client }) => onRoots((await client.list(Root)).map(({ data }) => data.cert)),
  });
}
