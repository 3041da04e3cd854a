import { otherDatacenter } from '../../gateway/common-params.js';
import type { Call } from '../../resource/access.js';
import { performProcedure } from '../../resource/bound-call.js';
import type { Platform } from '../../resource/platform.js';
import type { Servers } from '../../resource/servers.js';
import type { RemoteDatacenters } from './remote-datacenters.js';

export interface Federation {
  readonly datacenter: string;
  readonly platform: Platform;
  readonly remotes: RemoteDatacenters;
}

/** A local token means nothing in another datacenter, and its secret must not go there. */
export async function tokenForRemote(platform: Platform, token: string): Promise<string> {
  await platform.storage.backend.barrier('stale');
  return platform.identify({ caller: { token, system: false }, namespace: '' })?.isLocal ? '' : token;
}

/** The `Servers` of a server: its own platform, or the servers of the datacenter that a call names. */
export function federatedServers({ datacenter, platform, remotes }: Federation): Servers {
  const remotely = <T>(call: Call, use: (servers: Servers, call: Call) => Promise<T>): Promise<T> | undefined => {
    const other = otherDatacenter(call.datacenter, datacenter);
    return other === undefined
      ? undefined
      : tokenForRemote(platform, call.caller.token).then((token) =>
          use(remotes.relayTo(other).servers, { ...call, datacenter: undefined, caller: { token, system: false } }),
        );
  };
  const servers: Servers = {
    run: (command, input, call) =>
      remotely(call, (remote, sent) => remote.run(command, input, sent)) ?? platform.run(command, input, call),
    ask: (query, input, call, wait) =>
      remotely(call, (remote, sent) => remote.ask(query, input, sent, wait)) ?? platform.ask(query, input, call, wait),
    perform: (procedure, input, call) =>
      remotely(call, (remote, sent) => remote.perform(procedure, input, sent)) ??
      performProcedure({ servers, platform }, procedure, input, call),
  };
  return servers;
}
