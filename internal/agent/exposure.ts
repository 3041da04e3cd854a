import { isLoopback, socketPathOf } from '../lib/net/address.js';
import type { AgentDependencies } from './role.js';

/** Warnings about what an agent leaves unprotected on the network. The keyrings must have been loaded. */
export function exposuresOf({ config, pools, certificates }: AgentDependencies): string[] {
  const { hosts, acl, role, bind } = config;
  const { rpc, grpc } = certificates.current.value;
  const reaches = (addresses: readonly string[]): boolean =>
    addresses.some((address) => !isLoopback(address) && !socketPathOf(address));
  const meetsOthers = reaches([bind]);
  const isServer = role !== 'client';
  const plaintextListeners = (['http', 'grpc', 'rpc'] as const).filter(
    (kind) => reaches(hosts[kind]) && !(kind === 'grpc' && grpc.verifiesIncoming && config.isGrpcDualProtocol),
  );
  const findings: [isSo: boolean, what: string][] = [
    [
      (meetsOthers || reaches(Object.values(hosts).flat())) && acl.defaultPolicy === 'allow',
      `${acl.isEnabled ? 'ACLs allow by default' : 'ACLs are off'}: anyone who reaches it may read and change the data`,
    ],
    [
      plaintextListeners.length > 0,
      `there is no TLS on ${plaintextListeners.map((kind) => `ports.${kind}`).join(', ')}`,
    ],
    [
      meetsOthers && !(rpc.verifiesOutgoing && (rpc.verifiesIncoming || !isServer)),
      `TLS is not required between agents: set verify_outgoing${isServer ? ' and verify_incoming' : ''}`,
    ],
    [
      meetsOthers && !rpc.verifiesServerName,
      'any agent can pose as a server, and so get round the ACLs: set verify_server_hostname',
    ],
    [
      pools.all.some(
        ({ config: pool, keyring }) =>
          reaches([pool.bind]) && !(keyring.keys.length > 0 && pool.verifyIncoming && pool.verifyOutgoing),
      ),
      'gossip encryption is not required: set encrypt',
    ],
  ];
  return findings.filter(([isSo]) => isSo).map(([, what]) => `this agent listens beyond loopback, and ${what}`);
}
