import {
  type Controller,
  type ControllerContext,
  defineController,
  defineModule,
  type Module,
  type View,
} from '../../../sdk/authoring.js';
import { type AuthorityOptions, adopt, authorityProcedures, delegationKeeper, found } from './authority.js';
import { configure, delegate, establish, signLeaf } from './calls.js';
import { Config, Delegation, Root, readTrust, trustIn } from './root.js';
import { rootReaper, rotate } from './rotation.js';
import { caRoutes } from './routes.js';
import { agentSigner, signAgent } from './sign-agent.js';

export { checkLeafNames } from './authority.js';
export { refuseAsDisabled as refuseWithoutMesh } from './calls.js';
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
    controllers: [
      rootReaper,
      ...(primary && signsServices ? [delegationKeeper(primary)] : []),
      ...(signsAgents ? [founder(config), herald(onRoots)] : []),
    ],
    routes: caRoutes,
  });
}

/** Makes the first root, and again if a snapshot without one is restored. */
function founder(options: AuthorityOptions): Controller {
  return defineController({
    name: 'ca/founder',
    for: Root,
    start: ({ enqueue }) => enqueue('first'),
    reconcile() {},
    async reconcileAbsent({ client, run, clock }) {
      if ((await client.list(Root)).length === 0) await found(options, run, clock.now());
    },
  });
}

/** Keeps each server told of the certificates of all roots. */
function herald(onRoots: (roots: readonly string[]) => void): Controller {
  const tell = async ({ client }: ControllerContext): Promise<void> =>
    onRoots((await client.list(Root)).map(({ data }) => data.cert));
  return defineController({
    name: 'ca/herald',
    for: Root,
    placement: 'each-server',
    workers: 1,
    reconcile: tell,
    reconcileAbsent: tell,
  });
}
