import type { CliCommand } from './command.js';

export interface Entry {
  readonly summary: string;
  /** A group of subcommands has none. Commands load when they are run, so that each starts quickly. */
  readonly load?: () => Promise<CliCommand>;
}

/** Returns a function that creates the entry for one of a file's commands. */
function from<Name extends string>(
  file: () => Promise<Record<Name, CliCommand>>,
): (name: Name, summary: string) => Entry {
  return (name, summary) => ({ summary, load: async () => (await file())[name] });
}

const autopilot = from(() => import('./cluster/autopilot.js'));
const catalog = from(() => import('./discovery/catalog.js'));
const changes = from(() => import('./resource/changes.js'));
const applying = from(() => import('./resource/apply.js'));
const config = from(() => import('./config-entries.js'));
const authority = from(() => import('./mesh/ca.js'));
const ecs = from(() => import('./mesh/ecs.js'));
const intention = from(() => import('./mesh/intention.js'));
const syncTask = from(() => import('./sync/task.js'));
const tls = from(() => import('./tls.js'));
const control = from(() => import('./discovery/agent-control.js'));
const keys = from(() => import('./cluster/keys.js'));
const membership = from(() => import('./cluster/membership.js'));
const raft = from(() => import('./cluster/raft.js'));
const reads = from(() => import('./resource/reads.js'));
const services = from(() => import('./discovery/services.js'));
const snapshot = from(() => import('./snapshot.js'));
const transfer = from(() => import('./kv/transfer.js'));
const types = from(() => import('./types/commands.js'));
const versions = from(() => import('./kv/history.js'));

const login = from(() => import('./acl/login.js'));
const templates = from(() => import('./acl/templated-policy.js'));
const tools = from(() => import('./acl/tools.js'));

/** A group with the five commands that every kind of object has. */
function objectGroup(
  group: string,
  plural: string,
  file: () => Promise<Record<'create' | 'read' | 'update' | 'list' | 'remove', CliCommand>>,
): [string, Entry][] {
  const entry = from(file);
  return [
    [group, { summary: `Work with ${plural}` }],
    [`${group} create`, entry('create', 'Create one')],
    [`${group} delete`, entry('remove', 'Delete one')],
    [`${group} list`, entry('list', 'List them')],
    [`${group} read`, entry('read', 'Print one')],
    [`${group} update`, entry('update', 'Change one')],
  ];
}

export const commands = new Map<string, Entry>([
  ['acl', { summary: 'Work with access control' }],
  ...objectGroup('acl auth-method', 'auth methods', () => import('./acl/auth-method.js')),
  ...objectGroup('acl binding-rule', 'binding rules', () => import('./acl/binding-rule.js')),
  ['acl bootstrap', tools('bootstrap', 'Make the first management token')],
  ['acl explain', tools('explain', 'Say which rule allows or refuses an action')],
  ...objectGroup('acl policy', 'policies', () => import('./acl/policy.js')),
  ...objectGroup('acl role', 'roles', () => import('./acl/role.js')),
  ['acl set-agent-token', tools('setAgentToken', "Set one of an agent's own tokens")],
  ['acl templated-policy', { summary: 'Work with templated policies' }],
  ['acl templated-policy list', templates('list', 'List them')],
  ['acl templated-policy preview', templates('preview', 'Print the rules that one gives')],
  ['acl templated-policy read', templates('read', 'Print one')],
  ...objectGroup('acl token', 'tokens', () => import('./acl/token.js')),
  ['acl token clone', from(() => import('./acl/token.js'))('clone', 'Make another with the same links')],
  ['acl translate-rules', tools('translateRules', "Print legacy rules as a policy's")],
  ['agent', from(() => import('./agent.js'))('agent', 'Run a server or a client agent')],
  ['catalog', { summary: 'Read the catalog' }],
  ['catalog datacenters', catalog('datacenters', 'List the datacenters')],
  ['catalog nodes', catalog('nodes', 'List the nodes')],
  ['catalog services', catalog('services', 'List the services')],
  ['completion', from(() => import('./completion.js'))('completion', 'Set up completion in a shell')],
  ['config', { summary: 'Work with config entries' }],
  ['config delete', config('remove', 'Delete one')],
  ['config list', config('list', 'List those of a kind')],
  ['config read', config('read', 'Print one')],
  ['config write', config('write', 'Create or replace one, from a file')],
  ['connect', { summary: 'Work with the service mesh' }],
  ['connect ca', { summary: 'Work with its certificate authority' }],
  ['connect ca get-config', authority('getConfig', 'Print its settings')],
  ['connect ca set-config', authority('setConfig', 'Replace them, which may rotate the root')],
  ['connect envoy', from(() => import('./mesh/envoy.js'))('envoy', 'Run Envoy, or print its bootstrap file')],
  ['connect proxy', from(() => import('./mesh/proxy.js'))('proxy', 'Run the built-in proxy')],
  ['debug', from(() => import('./debug.js'))('debug', "Collect an agent's state, log, metrics and profiles")],
  [
    'doctor',
    from(() => import('./monitoring/doctor.js'))('doctor', 'Say what is wrong with a cluster, and what to do'),
  ],
  ['ecs', { summary: 'Run the mesh on Amazon ECS' }],
  ['ecs acl-controller', ecs('aclController', "Keep the tasks' tokens in Secrets Manager")],
  ['ecs envoy-entrypoint', ecs('envoyEntrypoint', 'Run the proxy until the application has stopped')],
  ['ecs health-sync', ecs('healthSync', "Mirror containers' health into checks")],
  ['ecs mesh-init', ecs('meshInit', "Register the task, and write Envoy's bootstrap file")],
  ['event', from(() => import('./discovery/event.js'))('event', 'Send an event to the agents')],
  ['force-leave', membership('forceLeave', 'Mark a failed member as having left')],
  ['info', control('info', "Print an agent's statistics")],
  ['init', from(() => import('./types/init.js'))('init', 'Start a module: a type, its controller and a test')],
  ['intention', { summary: 'Work with intentions' }],
  ['intention check', intention('check', 'Say whether one service may connect to another')],
  ['intention create', intention('create', 'Create one')],
  ['intention delete', intention('remove', 'Delete one')],
  ['intention get', intention('get', 'Print one')],
  ['intention list', intention('list', 'List them')],
  ['intention match', intention('match', 'List those that apply to a service')],
  ['join', membership('join', 'Have an agent join others')],
  ['keygen', keys('keygen', 'Print a new gossip key')],
  ['keyring', keys('keyring', 'Manage the gossip keys')],
  ['kubernetes', { summary: 'Work with a Kubernetes cluster' }],
  [
    'kubernetes init',
    from(() => import('./kubernetes/init.js'))('init', "Make the Helm chart's Secrets, and set up the ACLs"),
  ],
  ['kubernetes sync', from(() => import('./kubernetes/sync.js'))('sync', 'Sync custom resources and services')],
  ['kv', { summary: 'Work with the key-value store' }],
  ['kv delete', from(() => import('./kv/delete.js'))('remove', 'Delete a key or a tree')],
  ['kv export', transfer('exportTree', 'Print a tree as JSON')],
  ['kv get', from(() => import('./kv/get.js'))('get', 'Read a key, or list keys')],
  ['kv history', versions('history', "List a key's versions")],
  ['kv import', transfer('importTree', 'Write the keys of an export')],
  ['kv put', from(() => import('./kv/put.js'))('put', 'Write a key')],
  ['kv rollback', versions('rollback', 'Give a key a former value again')],
  ['leave', membership('leave', 'Have an agent leave its cluster and stop')],
  ['lock', from(() => import('./lock/lock.js'))('lock', 'Run a program while holding a lock')],
  ['login', login('login', 'Get a token from an auth method')],
  ['logout', login('logout', 'Delete such a token')],
  ['maint', control('maint', 'Take a node or a service out of use')],
  ['members', membership('members', 'List the members of a pool')],
  ['migrate', from(() => import('./migrate/migrate.js'))('migrate', 'Copy the data of a live Consul')],
  ['monitor', control('monitor', "Print an agent's log")],
  ...objectGroup('namespace', 'namespaces', () => import('./acl/namespace.js')),
  ['namespace write', from(() => import('./acl/namespace.js'))('write', 'Create or replace one, from a file')],
  ['operator', { summary: 'Tools for the operators of a cluster' }],
  ['operator autopilot', { summary: 'Work with autopilot' }],
  ['operator autopilot get-config', autopilot('getConfig', 'Print its settings')],
  ['operator autopilot set-config', autopilot('setConfig', 'Change them')],
  ['operator autopilot state', autopilot('state', "Print each server's state")],
  ['operator raft', { summary: 'Work with the Raft group' }],
  ['operator raft list-peers', raft('listPeers', 'List its servers')],
  [
    'operator raft recover',
    from(() => import('./cluster/recover.js'))(
      'recover',
      'Make one stopped server the only member, after a lost quorum',
    ),
  ],
  ['operator raft remove-peer', raft('removePeer', 'Remove a server')],
  [
    'operator raft repair',
    from(() => import('./cluster/repair.js'))('repair', 'Check the state in etcd, and repair it'),
  ],
  ['operator raft transfer-leader', raft('transferLeader', 'Hand the lead to another server')],
  ['operator top', from(() => import('./monitoring/top.js'))('top', 'Show who causes the load')],
  ['operator usage', { summary: 'Count what the cluster holds' }],
  [
    'operator usage instances',
    from(() => import('./monitoring/usage.js'))('instances', 'Count services, instances and nodes'),
  ],
  ['reload', control('reload', 'Have an agent read its configuration again')],
  ['resource', { summary: 'Work with resources of any type' }],
  ['resource apply', applying('apply', 'Create or replace resources, from files')],
  ['resource delete', from(() => import('./resource/delete.js'))('remove', 'Delete resources')],
  [
    'resource describe',
    from(() => import('./resource/describe.js'))('describe', 'Print one with its status and events'),
  ],
  ['resource diff', applying('diff', 'Print what an apply would change')],
  ['resource edit', from(() => import('./resource/edit.js'))('edit', 'Change one in an editor')],
  ['resource explain', from(() => import('./resource/explain.js'))('explain', "Print a type's fields")],
  ['resource get', from(() => import('./resource/get.js'))('get', 'Print resources as a table')],
  ['resource label', changes('label', 'Set or remove labels')],
  ['resource list', reads('list', 'Print the resources of a type as JSON')],
  ['resource patch', changes('patch', 'Change some fields')],
  ['resource read', reads('read', 'Print one as JSON')],
  ['resource set-owner', changes('setOwner', 'Set or clear an owner')],
  ['resource set-status', changes('setStatus', 'Write one key of a status')],
  ['resource wait', from(() => import('./resource/wait.js'))('wait', 'Wait for a condition or a deletion')],
  ['resource watch', reads('watch', 'Print each change as JSON')],
  ['rtt', from(() => import('./cluster/rtt.js'))('rtt', 'Estimate the round trip between two nodes')],
  ['services', { summary: "Work with an agent's own services" }],
  ['services deregister', services('deregister', 'Remove services')],
  ['services register', services('register', 'Register services')],
  ['snapshot', { summary: 'Save and restore the whole state' }],
  ['snapshot inspect', snapshot('inspect', 'Check and describe a snapshot file')],
  ['snapshot restore', snapshot('restore', 'Replace the state with a snapshot')],
  ['snapshot save', snapshot('save', 'Save the state to a file')],
  ['sync', { summary: 'Run Terraform when the catalog or KV changes' }],
  ['sync start', from(() => import('./sync/start.js'))('start', 'Run the daemon, or each task once')],
  ['sync task', { summary: "Work with a daemon's tasks" }],
  ['sync task create', syncTask('create', 'Create one')],
  ['sync task delete', syncTask('remove', 'Delete one')],
  ['sync task disable', syncTask('disable', 'Keep one from running')],
  ['sync task enable', syncTask('enable', 'Let one run again')],
  ['tls', { summary: 'Make certificates' }],
  ['tls ca', { summary: 'Work with the certificate authority' }],
  ['tls ca create', tls('createCa', 'Make one')],
  ['tls cert', { summary: "Work with agents' and callers' certificates" }],
  ['tls cert create', tls('createCert', 'Make one')],
  ['type', { summary: 'Work with the types of resources' }],
  ['type list', types('list', 'List them')],
  ['type migrate', from(() => import('./types/migrate.js'))('migrate', 'Store a kind in another version')],
  ['type register', types('register', 'Register or change some, from a .proto file')],
  ['type remove', types('remove', 'Remove a registered one')],
  ['validate', from(() => import('./validate.js'))('validate', 'Check configuration files')],
  ['version', from(() => import('./version.js'))('version', 'Print the version')],
  ['watch', from(() => import('./discovery/watch.js'))('watch', 'Run a handler whenever a view changes')],
]);

/** The commands directly under a group, by their last word. The top level is the group "". */
export function childrenOf(group: string): Map<string, Entry> {
  const prefix = group && `${group} `;
  const children = [...commands].filter(
    ([name]) => name.startsWith(prefix) && !name.slice(prefix.length).includes(' '),
  );
  return new Map(children.map(([name, entry]) => [name.slice(prefix.length), entry]));
}
