import type { AgentDependencies } from '../../agent/role.js';
import type { Primary } from '../../modules/replication/index.js';
import { type Call, SYSTEM_CALL } from '../../resource/access.js';
import type { RemoteDatacenters } from './remote-datacenters.js';

/** How the modules of a secondary datacenter call the primary one. There is none in the primary itself. */
export function primaryOf({ config, tokens }: AgentDependencies, remotes: RemoteDatacenters): Primary | undefined {
  const { datacenter, primaryDatacenter: name } = config;
  if (name === datacenter) return undefined;
  const callAs = (token: string, isBackground: boolean): Call => ({
    ...SYSTEM_CALL,
    caller: { token, system: false },
    isBackground,
  });
  return {
    name,
    isUp: () => remotes.isUp(name),
    replicationToken: () => tokens.for('replication'),
    perform: async (procedure, input) =>
      await remotes.relayTo(name).servers.perform(procedure, input, callAs(tokens.for('replication'), true)),
    ask: async (query, input, { token, isBackground, wait }) =>
      await remotes.relayTo(name).servers.ask(query, input, callAs(token, isBackground), wait),
  };
}
