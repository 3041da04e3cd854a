// The stored record of a migration from Consul. Its phase decides which cluster is the home of keys and sessions.
import { create } from '@bufbuild/protobuf';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import * as pb from '../../../gen/praetor/migration/v1/migration_pb.js';
import { PraetorError } from '../../lib/errors.js';
import { trustIn } from '../../modules/ca/index.js';
import type { Permission } from '../../resource/access.js';
import type { HookContext, ResourceType, Transaction, View } from '../../resource/contracts.js';
import { defineQuery, defineType } from '../../resource/define.js';

export const Phase = pb.Migration_Phase;
export const NAME = 'consul';
/** The record holds a management token, and a migration replaces the ACL objects. */
export const MANAGE: Permission = { kind: 'acl', namespace: '', name: '', access: 'write' };

function refuseGeneric(_: unknown, { generic, caller }: HookContext): void {
  if (generic && !caller.system) throw new Error('only "praetor migrate" changes a migration');
}

const common = {
  group: 'operator',
  version: 'v1',
  scope: 'cluster',
  allowsFinalizers: false,
  authorizeFirst: true,
  validate: refuseGeneric,
  validateDelete: refuseGeneric,
  usesQuotaReserve: () => true,
  authorize: ({ access }, authorizer) => authorizer.allows({ kind: 'operator', namespace: '', name: '', access }),
} satisfies Partial<ResourceType>;

export const Migration = defineType({
  ...common,
  kind: 'Migration',
  schema: pb.MigrationSchema,
  redact: ({ data }) => ({
    ...data,
    consul: create(pb.ConnectionSchema, { urls: data.consul?.urls }),
    cutOver: undefined,
  }),
});

export const MigrationReport = defineType({
  ...common,
  kind: 'MigrationReport',
  schema: pb.ReportSchema,
  redact: ({ data }, authorizer) => (authorizer.allows(MANAGE) ? undefined : withoutNames(data)),
});

/** These lines name keys, services and tokens, which a reader of the cluster's state may have no right to. */
function withoutNames(report: pb.Report): pb.Report {
  const hidden = (lines: readonly string[]): string[] => lines.map(() => '<hidden>');
  return { ...report, problems: hidden(report.problems), strayWrites: hidden(report.strayWrites) };
}

export function migrationIn(view: View): pb.Migration | undefined {
  return view.system.get(Migration, NAME)?.data;
}

export function reportIn(view: View): pb.Report | undefined {
  return view.system.get(MigrationReport, NAME)?.data;
}

export function isConsulHome(
  migration: pb.Migration | undefined,
): migration is pb.Migration & { phase: Exclude<pb.Migration_Phase, pb.Migration_Phase.CUT_OVER> } {
  return migration !== undefined && migration.phase !== Phase.CUT_OVER;
}

export function isHolding(migration: pb.Migration | undefined): boolean {
  return migration?.phase === Phase.DRAINING || migration?.phase === Phase.COPYING;
}

/** The migration that a command is about. It checks the caller's access. */
export function managed(tx: Transaction): pb.Migration {
  tx.demand(MANAGE);
  const migration = migrationIn(tx);
  if (!migration) throw refusal('no migration is in progress: start one with "praetor migrate -follow"');
  return migration;
}

export function save(tx: Transaction, data: pb.Migration): pb.Migration {
  return tx.system.write(Migration, { name: NAME, data }).data;
}

export function refusal(message: string): PraetorError {
  return new PraetorError('failed_precondition', message);
}

export const readState = defineQuery({
  name: 'migration.state',
  input: EmptySchema,
  output: pb.StateSchema,
  run(view) {
    view.demand(MANAGE);
    const { roots, trustDomain } = trustIn(view, true);
    return {
      migration: migrationIn(view),
      report: reportIn(view),
      root: roots.find(({ active }) => active)?.cert,
      trustDomain,
    };
  },
});
