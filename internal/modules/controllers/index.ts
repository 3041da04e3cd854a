import { EmptySchema, timestampDate } from '@bufbuild/protobuf/wkt';
import { decodeTime } from 'ulid';
import {
  type ControllerReport,
  ControllerReportsSchema,
  LeaseSchema,
} from '../../../gen/praetor/core/v1/controllers_pb.js';
import { defineCommand, defineModule, defineRoute, defineType, type Module } from '../../../sdk/authoring.js';
import type { JsonObject } from '../../lib/json/exact.js';

const OPERATOR = { kind: 'operator', namespace: '', name: '', access: 'read' } as const;
const LONGEST_TTL_MS = 3_600_000;

/** Records which replica runs a remote controller. A `resource` rule for its name controls access. */
export const Lease = defineType({
  group: 'core',
  version: 'v1',
  kind: 'Lease',
  schema: LeaseSchema,
  scope: 'cluster',
  columns: [{ name: 'Holder', path: 'data.holder' }],
  allowsFinalizers: false,
  validateName() {},
  validate({ holder, ttlMs }) {
    if (!holder || ttlMs === 0 || ttlMs > LONGEST_TTL_MS)
      throw new Error('a lease needs a holder, and a ttl_ms of at most an hour');
  },
});

/** Leases for remote controllers, and a report on all controllers. `running` gives this server's. */
export function controllersModule(running: () => ControllerReport[]): Module {
  // This is a command so that it runs on the leader, where most controllers run.
  const report = defineCommand({
    name: 'core.report-controllers',
    input: EmptySchema,
    output: ControllerReportsSchema,
    run(tx) {
      tx.demand(OPERATOR);
      return { reports: running() };
    },
  });
  const route = defineRoute({
    method: 'GET',
    path: '/v1/operator/controllers',
    summary: "The leader's controllers and the remote ones, with their queues and last errors",
    async handle(request) {
      const { reports } = await request.run(report, {});
      const remote = await request.system.read((view) =>
        view.list(Lease).flatMap(({ data: { report, holder, renewed, ttlMs }, generation }) => {
          // A generation has the time of the last renewal by the servers' clock, and not by the holder's.
          const IsAlive = !view.hasPassed(decodeTime(generation) + ttlMs);
          return report ? [{ ...reportJson(report, holder, renewed && timestampDate(renewed)), IsAlive }] : [];
        }),
      );
      return { json: [...reports.map((each) => ({ ...reportJson(each), IsAlive: true })), ...remote] };
    },
  });
  return defineModule({ types: [Lease], commands: [report], routes: [route] });
}

function reportJson(
  { name, type, waiting, failing, reconciles, lastFailure: last }: ControllerReport,
  Holder?: string,
  renewed?: Date,
): JsonObject {
  return {
    Name: name,
    Type: type,
    Holder,
    ReportedAt: renewed?.toISOString(),
    Waiting: waiting,
    Failing: failing,
    Reconciles: reconciles,
    LastError: last
      ? { Key: last.key, Message: last.message, Time: last.time && timestampDate(last.time).toISOString() }
      : null,
  };
}
