// Tells the kinds of request apart that a relay can hold.
import { fromBinary } from '@bufbuild/protobuf';
import { Cluster, KV, Lease, Maintenance } from '../../gen/etcdserverpb/etcd_pb.js';
import { ServerService } from '../../gen/praetor/cluster/v1/server_pb.js';
import { pathOf } from '../../internal/lib/grpc/calls.js';

const TASKS = { admit: 'membership', remove: 'membership', transferTo: 'transfer' };

/** For each method, the kind of its requests, or a function that reads the kind from one. */
const METHODS = new Map(
  [
    [KV.method.txn, kindOfTransaction],
    [Lease.method.leaseGrant, 'lease'],
    [Lease.method.leaseRevoke, 'lease'],
    [Cluster.method.memberAdd, 'member'],
    [Cluster.method.memberRemove, 'member'],
    [Cluster.method.memberPromote, 'member'],
    [Maintenance.method.moveLeader, 'transfer'],
    [ServerService.method.lead, 'transfer'],
    [ServerService.method.forward, 'forward'],
    [ServerService.method.administer, ({ task }) => TASKS[task.case]],
  ].map(([method, kind]) => [pathOf(method), { input: method.input, kind }]),
);

export const hasKinds = (path) => METHODS.has(path);

/** A request that changes nothing has no kind. */
export function kindOf(path, message) {
  const { input, kind } = METHODS.get(path);
  return typeof kind === 'string' ? kind : kind(fromBinary(input, message));
}

function kindOfTransaction({ success }) {
  const has = (operations, pattern) =>
    success.some(({ request }) => operations.includes(request.case) && pattern.test(Buffer.from(request.value.key)));
  if (has(['put', 'delete'], /^[^/]+\/(rows|large)\//)) return 'checkpointRows';
  if (has(['put'], /\/checkpoint$/)) return 'checkpointEnd';
  if (has(['put'], /\/live\/log\//)) return 'append';
  if (has(['put', 'delete'], /\/live\/alive$/)) return 'takeover';
  return undefined;
}
