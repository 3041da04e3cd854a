import { defineModule, defineRunnable, type Module, type Runnable, type View } from '../../../sdk/authoring.js';
import { type AuthorityOptions, adopt, authorityProcedures, createFirstRoot } from './authority.js';
import { configure, delegate, establish, signLeaf } from './calls.js';
import { delegationKeeper } from './delegation.js';
import { Config, Delegation, Root, readTrust, trustIn } from './root.js';
import { rootReaper, rotate } from './rotation.js';
import { caRoutes } from './routes.js';
import { agentSigner, signAgent } from './sign-agent.js';
import { Signers } from './signers.js';
import { vaultRunnables } from './vault/upkeep.js';

export { checkLeafNames } from './authority.js';
export { refuseAsDisabled as refuseWithoutMesh } from './calls.js';
export { activeRoot, authorityCertificates, Config, Root } from './root.js';
export { rotate } from './rotation.js';
export { needTrust, rootsReply, timeJson } from './routes.js';
export { changeShapeFor as caConfigShapeFor } from './settings.js';
export { withCsrIfNeeded } from './signers.js';
export { establish, readTrust, signAgent, signLeaf, trustIn };

export interface CaConfig extends Omit<AuthorityOptions, 'signers'> {
  readonly signsServices: boolean;
  readonly signsAgents: boolean;
  onRoots(roots: readonly string[]): void;
}

/** The mesh's certificate authority. The built-in one has no root until something needs one. */
export function caModule(given: CaConfig): Module {
  const signers = new Signers(given.primary && given.initial.vault);
  const config = { ...given, signers };
  const { datacenter, domain, primary, signsServices, signsAgents, onRoots } = config;
  return defineModule({
    types: [Root, Config, Delegation],
    commands: [rotate, adopt],
    queries: [{ ...readTrust, run: (view: View) => trustIn(view, !primary) }],
    procedures: [
      signsAgents ? agentSigner(datacenter, domain, signers) : signAgent,
      ...(signsServices ? authorityProcedures(config) : [establish, configure, signLeaf, delegate]),
    ],
    controllers: [rootReaper, ...(primary && signsServices ? [delegationKeeper(primary, config)] : [])],
    runnables: [
      ...(signsAgents || (signsServices && given.initial.vault) ? [firstRoot(config)] : []),
      ...(signsAgents ? [rootPublisher(onRoots)] : []),
      ...(signsAgents || signsServices ? vaultRunnables(signers, datacenter) : []),
    ],
    routes: caRoutes,
  });
}

/** Makes the first root, and again if a snapshot without one is restored. */
function firstRoot(options: AuthorityOptions): Runnable {
  return defineRunnable({
    name: 'ca/first-root',
    watches: [Root],
    run: ({ client, run, clock }) =>
      options.signers.turns.run(async () => {
        if ((await client.list(Root)).length === 0) await createFirstRoot(options, run, clock.now());
      }),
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
