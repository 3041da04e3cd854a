// Every metric is declared here, once. docs/metrics.md is generated from these tables.

export type MetricKind = 'counter' | 'gauge' | 'timer';

/** Which agents report it. */
type Reporter = 'agent' | 'server' | 'leader' | 'client';

export interface Definition<Kind extends MetricKind = MetricKind, Label extends string = string> {
  readonly kind: Kind;
  readonly on: Reporter;
  readonly help: string;
  readonly labels: readonly Label[];
  /** Release 0.1.0 served this timer as a histogram, so its buckets are served beside the summary. */
  readonly hasBuckets?: boolean;
}

function definer<Kind extends MetricKind>(kind: Kind) {
  return <const Labels extends string[]>(
    on: Reporter,
    help: string,
    ...labels: Labels
  ): Definition<Kind, Labels[number]> => ({
    kind,
    on,
    help,
    labels,
  });
}

const counter = definer('counter');
const gauge = definer('gauge');
/** A series of samples. Most are milliseconds. */
const timer = definer('timer');

/** These have the names, labels and types that Consul gives them. */
export const CONSUL_METRICS = {
  'acl.ResolveToken': timer('server', 'Milliseconds to resolve a token. A cached answer resolves none'),
  'acl.apply': timer('leader', 'Milliseconds to change an ACL object'),
  'agent.tls.cert.expiry': gauge('agent', "Seconds until the first of the agent's certificates expires"),
  'api.http': timer(
    'agent',
    "Milliseconds to answer an HTTP request, a blocking query's wait included",
    'method',
    'path',
  ),
  'autopilot.failure_tolerance': gauge('leader', 'How many voters can fail without a loss of the quorum'),
  'autopilot.healthy': gauge('leader', '1 if every server of the Raft group is healthy, and otherwise 0'),
  'catalog.deregister': timer('leader', 'Milliseconds to remove something from the catalog'),
  'catalog.register': timer('leader', 'Milliseconds to register something in the catalog'),
  'client.rpc': counter('client', 'Requests that were sent to the servers'),
  'client.rpc.exceeded': counter('client', 'Requests over limits.rpc_rate'),
  'client.rpc.failed': counter('client', 'Requests that reached no server, or that a server answered with 429 or 5xx'),
  'dns.domain_query': timer('agent', "Milliseconds to answer a DNS query in the agent's domain", 'node'),
  'dns.ptr_query': timer('agent', 'Milliseconds to answer a reverse DNS query', 'node'),
  'grpc.server.request.count': counter('agent', 'Calls on the gRPC ports'),
  'kvs.apply': timer('leader', 'Milliseconds to write or delete a key'),
  'members.clients': gauge('agent', 'Live client agents in the LAN pool'),
  'members.servers': gauge('agent', 'Live servers in the LAN pool'),
  'mesh.active-root-ca.expiry': gauge('leader', "Seconds until the mesh's root certificate expires"),
  'mesh.active-signing-ca.expiry': gauge('leader', 'Seconds until the certificate that signs for the mesh expires'),
  'prepared-query.apply': timer('leader', 'Milliseconds to change a prepared query'),
  'raft.applied_index': gauge('server', 'The index of the state on this server'),
  'raft.apply': counter('leader', 'Transactions that this server committed'),
  'raft.commitTime': { ...timer('leader', 'Milliseconds to make a batch durable, on any backend'), hasBuckets: true },
  'raft.fsm.lastRestoreDuration': gauge('server', 'Milliseconds that the last load of the whole state took'),
  'raft.leader.lastContact': timer(
    'leader',
    'Milliseconds since each follower was last known to be up to date, as of the last poll by autopilot',
  ),
  'raft.rpc.installSnapshot': timer(
    'server',
    'Milliseconds to load the whole state again, on a server that could not follow the log',
  ),
  'raft.state.candidate': counter('server', 'Times that this server tried to become the leader'),
  'raft.state.leader': counter('server', 'Times that this server became the leader'),
  'raft.thread.fsm.saturation': timer(
    'server',
    'The share of each second, from 0 to 1, that went on applying batches to the state',
  ),
  'raft.thread.main.saturation': timer(
    'agent',
    'The share of each second, from 0 to 1, in which the main thread was busy. It serves all requests',
  ),
  'rpc.queries_blocking': gauge('agent', 'Blocking queries and streams that are parked'),
  'rpc.rate_limit.exceeded': counter('server', 'Requests over a rate limit', 'limit_type', 'op', 'mode'),
  'rpc.request': counter('server', 'Requests from client agents and other datacenters'),
  'rpc.request_error': counter('server', 'Those of them that failed or were refused'),
  'runtime.alloc_bytes': gauge('agent', 'Bytes in use on the heap'),
  'runtime.sys_bytes': gauge('agent', 'Resident bytes, without those of a managed etcd member'),
  'runtime.total_gc_pause_ns': gauge('agent', 'Nanoseconds that garbage collection has stopped the main thread for'),
  'runtime.total_gc_runs': gauge('agent', 'Garbage collections since the start'),
  'serf.member.failed': counter('agent', 'Times that a member of the LAN pool was marked as failed'),
  'server.isLeader': gauge('server', '1 on the leader, and otherwise 0'),
  'session.apply': timer('leader', 'Milliseconds to create or destroy a session'),
  'session.renew': timer('leader', 'Milliseconds to renew a session'),
  'session_ttl.invalidate': timer('leader', 'Milliseconds to end sessions that have expired'),
  'state.kv_entries': gauge('server', 'Keys', 'datacenter'),
  'state.nodes': gauge('server', 'Nodes in the catalog', 'datacenter'),
  'state.service_instances': gauge('server', 'Instances of services', 'datacenter'),
  'state.services': gauge('server', 'Distinct services', 'datacenter'),
  'txn.apply': timer('leader', 'Milliseconds to apply a transaction that writes'),
  version: gauge('agent', 'Always 1', 'version'),
};

export const OWN_METRICS = {
  'agent.checks': gauge('agent', "This agent's own checks"),
  'agent.services': gauge('agent', "This agent's own services"),
  'client.parked': gauge(
    'client',
    'Blocking queries that this agent has on a server, after it has merged identical ones',
  ),
  'command.time': timer(
    'leader',
    "Milliseconds from a command's start until it is durable, for the commands of every module",
    'command',
  ),
  'controller.queue.depth': gauge('server', 'Resources that wait to be reconciled or mapped', 'controller'),
  'controller.reconcile.failures': counter('server', 'Reconciles that failed', 'controller'),
  'controller.reconcile.time': {
    ...timer('server', 'Milliseconds that a reconcile took', 'controller'),
    hasBuckets: true,
  },
  'disk.available_bytes': gauge('agent', "Free space on the data directory's file system"),
  'etcd.db_bytes': gauge('server', "The size of the managed etcd member's database"),
  'etcd.db_used_bytes': gauge('server', 'The part of it that is in use. The rest is free pages'),
  'etcd.quota_bytes': gauge('server', 'The size at which that member refuses writes'),
  'etcd.resident_bytes': gauge('server', 'Resident bytes of that member'),
  'etcd.sync_time': timer(
    'server',
    "That member's mean time to sync its log to disk, in milliseconds, sampled every 5 s in which it synced",
  ),
  'store.up': gauge('server', 'With PostgreSQL or an external etcd, 1 if that answered when it was last asked'),
  'store.bytes': gauge('server', "What the cluster's tables take on PostgreSQL's disk"),
  'store.rewinds': counter('server', 'Times that this server found such a store to have gone back in time'),
  'grpc.server.time': timer('agent', 'Milliseconds to answer a gRPC call. A stream counts when it ends', 'method'),
  'members.failed_servers': gauge('agent', 'Servers in the LAN pool that have failed, and have not been made to leave'),
  problems: gauge('agent', "The problems that each of the agent's checks finds now", 'check'),
  'query.cache.hits': counter('server', 'Reads that were answered from the cache of answers'),
  'query.cache.misses': counter('server', 'Reads that were computed'),
  'raft.follower.lag': gauge('leader', 'Milliseconds since a follower was last known to be up to date', 'server'),
  'raft.follower.lag_entries': gauge('leader', "How many of etcd's Raft entries a follower's member lacks", 'server'),
  'raft.has_leader': gauge('server', '1 if this server is in touch with a leader, and otherwise 0'),
  'raft.pending': gauge('leader', 'Commands that wait for the next batch'),
  'request.errors': counter(
    'agent',
    'Requests that failed or were refused. A 404 or a conflict is neither',
    'protocol',
    'status',
  ),
  'request.shed': counter('agent', 'Requests that were refused for overload, by the limit that they met', 'limit'),
  'runtime.event_loop_delay': timer('agent', 'The longest stall of the main thread in each second, in milliseconds'),
  'runtime.heap_limit_bytes': gauge('agent', 'The most that the heap may hold'),
  'state.bytes': gauge('server', 'The memory that the state takes'),
  'state.quota_bytes': gauge('server', 'The most that it may take'),
  'state.resources': gauge('server', 'Stored resources of all types'),
  'state.watchers': gauge('server', 'Open watches on resources, those of controllers included'),
};

export const METRICS = { ...CONSUL_METRICS, ...OWN_METRICS };

type Table = typeof METRICS;

export type MetricName<Kind extends MetricKind = MetricKind> = {
  [Name in keyof Table]: Table[Name]['kind'] extends Kind ? Name : never;
}[keyof Table];

export type LabelsOf<Name extends MetricName> = Readonly<Record<Table[Name]['labels'][number], string>>;

/** The last argument of a call that names a metric: its labels, if it has any. */
export type LabelArgument<Name extends MetricName> = Table[Name]['labels'][number] extends never
  ? []
  : [labels: LabelsOf<Name>];
