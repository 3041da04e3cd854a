import type { CliCommand } from './command.js';

export interface Entry {
  readonly summary: string;
  /** A group of subcommands has none. Commands load when they are run, so that each starts quickly. */
  readonly load?: () => Promise<CliCommand>;
}

export const commands = new Map<string, Entry>([
  ['agent', { summary: 'Run a server', load: async () => (await import('./agent.js')).agent }],
  [
    'force-leave',
    {
      summary: 'Mark a failed member as having left',
      load: async () => (await import('./cluster/membership.js')).forceLeave,
    },
  ],
  ['join', { summary: 'Have an agent join others', load: async () => (await import('./cluster/membership.js')).join }],
  ['keygen', { summary: 'Print a new gossip key', load: async () => (await import('./cluster/keys.js')).keygen }],
  ['keyring', { summary: 'Manage the gossip keys', load: async () => (await import('./cluster/keys.js')).keyring }],
  ['kv', { summary: 'Work with the key-value store' }],
  ['kv delete', { summary: 'Delete a key or a tree', load: async () => (await import('./kv/delete.js')).remove }],
  ['kv export', { summary: 'Print a tree as JSON', load: async () => (await import('./kv/transfer.js')).exportTree }],
  ['kv get', { summary: 'Read a key, or list keys', load: async () => (await import('./kv/get.js')).get }],
  [
    'kv import',
    { summary: 'Write the keys of an export', load: async () => (await import('./kv/transfer.js')).importTree },
  ],
  ['kv put', { summary: 'Write a key', load: async () => (await import('./kv/put.js')).put }],
  [
    'leave',
    {
      summary: 'Have an agent leave its cluster and stop',
      load: async () => (await import('./cluster/membership.js')).leave,
    },
  ],
  [
    'members',
    { summary: 'List the members of a pool', load: async () => (await import('./cluster/membership.js')).members },
  ],
  ['operator', { summary: 'Tools for the operators of a cluster' }],
  ['operator raft', { summary: 'Work with the Raft group' }],
  [
    'operator raft list-peers',
    { summary: 'List its servers', load: async () => (await import('./cluster/raft.js')).listPeers },
  ],
  [
    'operator raft recover',
    {
      summary: 'Make one stopped server the only member, after a lost quorum',
      load: async () => (await import('./cluster/recover.js')).recover,
    },
  ],
  [
    'operator raft remove-peer',
    { summary: 'Remove a server', load: async () => (await import('./cluster/raft.js')).removePeer },
  ],
  [
    'operator raft transfer-leader',
    {
      summary: 'Hand the lead to another server',
      load: async () => (await import('./cluster/raft.js')).transferLeader,
    },
  ],
  ['resource', { summary: 'Work with resources of any type' }],
  [
    'resource apply',
    { summary: 'Create or replace a resource', load: async () => (await import('./resource/writes.js')).apply },
  ],
  [
    'resource delete',
    { summary: 'Delete a resource', load: async () => (await import('./resource/writes.js')).remove },
  ],
  [
    'resource list',
    { summary: 'List the resources of a type', load: async () => (await import('./resource/reads.js')).list },
  ],
  ['resource read', { summary: 'Print a resource', load: async () => (await import('./resource/reads.js')).read }],
  [
    'resource watch',
    { summary: 'Print resources as they change', load: async () => (await import('./resource/reads.js')).watch },
  ],
  [
    'rtt',
    { summary: 'Estimate the round trip between two nodes', load: async () => (await import('./cluster/rtt.js')).rtt },
  ],
  ['snapshot', { summary: 'Save and restore the whole state' }],
  [
    'snapshot inspect',
    { summary: 'Check and describe a snapshot file', load: async () => (await import('./snapshot.js')).inspect },
  ],
  [
    'snapshot restore',
    { summary: 'Replace the state with a snapshot', load: async () => (await import('./snapshot.js')).restore },
  ],
  ['snapshot save', { summary: 'Save the state to a file', load: async () => (await import('./snapshot.js')).save }],
  ['validate', { summary: 'Check configuration files', load: async () => (await import('./validate.js')).validate }],
  ['version', { summary: 'Print the version', load: async () => (await import('./version.js')).version }],
]);

/** The commands directly under a group, by their last word. The top level is the group "". */
export function childrenOf(group: string): Map<string, Entry> {
  const prefix = group && `${group} `;
  const children = [...commands].filter(
    ([name]) => name.startsWith(prefix) && !name.slice(prefix.length).includes(' '),
  );
  return new Map(children.map(([name, entry]) => [name.slice(prefix.length), entry]));
}
