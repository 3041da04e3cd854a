import type { CliCommand } from './command.js';

export interface Entry {
  readonly summary: string;
  /** A group of subcommands has none. Commands load when they are run, so that each starts quickly. */
  readonly load?: () => Promise<CliCommand>;
}

export const commands = new Map<string, Entry>([
  ['agent', { summary: 'Run a server', load: async () => (await import('./agent.js')).agent }],
  ['kv', { summary: 'Work with the key-value store' }],
  ['kv delete', { summary: 'Delete a key or a tree', load: async () => (await import('./kv/delete.js')).remove }],
  ['kv export', { summary: 'Print a tree as JSON', load: async () => (await import('./kv/transfer.js')).exportTree }],
  ['kv get', { summary: 'Read a key, or list keys', load: async () => (await import('./kv/get.js')).get }],
  [
    'kv import',
    { summary: 'Write the keys of an export', load: async () => (await import('./kv/transfer.js')).importTree },
  ],
  ['kv put', { summary: 'Write a key', load: async () => (await import('./kv/put.js')).put }],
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
