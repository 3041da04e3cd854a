// The commands by which the bridge starts, reports on and ends a migration.
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import * as pb from '../../../gen/praetor/migration/v1/migration_pb.js';
import { invalid, quote } from '../../lib/errors.js';
import { activeRoot, rotate } from '../../modules/ca/index.js';
import { Node, SERVER_SERVICE, Service } from '../../modules/catalog/index.js';
import { Session } from '../../modules/session/index.js';
import type { Transaction } from '../../resource/contracts.js';
import { defineCommand } from '../../resource/define.js';
import { DEFAULT } from '../../resource/naming.js';
import { asDraft } from '../../resource/transaction.js';
import { HAS_ENDED } from './consul-api.js';
import { isMirror } from './mirrors.js';
import {
  isConsulHome,
  MANAGE,
  Migration,
  MigrationReport,
  managed,
  migrationIn,
  NAME,
  Phase,
  refusal,
  reportIn,
  save,
} from './record.js';

/** How far Praetor's index is kept ahead of Consul's. */
const INDEX_LEAD = 100_000;

/**
 * A client on a host that has just moved still blocks on an index of Consul's. Only a change with a higher index wakes it.
 */
function stayAhead(tx: Transaction, consulIndex: number): void {
  if (tx.index < consulIndex + INDEX_LEAD / 2) asDraft(tx).source.draft.skipPast(consulIndex + INDEX_LEAD);
}

/** With a migration in progress, it only replaces the settings. */
const start = defineCommand({
  name: 'migration.start',
  input: pb.StartSchema,
  output: EmptySchema,
  run(tx, { migration: given, consulIndex, startsOver }) {
    tx.demand(MANAGE);
    if (!given?.consul?.urls.length || !(given.expireAfterMs > 0))
      throw invalid("a migration needs Consul's address and an expiry");
    const servers = tx.system.list(Service, { namespace: DEFAULT, match: { index: 'name', value: SERVER_SERVICE } });
    const old = servers.find(({ data }) => data.meta.version === '0.1.0');
    if (old) throw refusal(`upgrade the server ${quote(old.data.node)} first: it would not pass requests on to Consul`);
    if (reportIn(tx)?.hasEnded && !startsOver) throw refusal(HAS_ENDED);
    stayAhead(tx, consulIndex);
    if (reportIn(tx)?.hasEnded) tx.system.delete(MigrationReport, NAME);
    const running = migrationIn(tx);
    if (!running) for (const { id } of tx.system.list(Session, { namespace: DEFAULT })) tx.system.delete(Session, id);
    const { consul, gossip, expireAfterMs } = given;
    save(tx, running ? { ...running, consul, gossip, expireAfterMs } : { ...given, phase: Phase.FOLLOWING });
    return {};
  },
});

/** Unlike `start`, it cannot bring back a migration that has just ended. */
const update = defineCommand({
  ...start,
  name: 'migration.update',
  run(tx, input) {
    managed(tx);
    return start.run(tx, input);
  },
});

const report = defineCommand({
  name: 'migration.report',
  input: pb.ReportSchema,
  output: EmptySchema,
  run(tx, data) {
    managed(tx);
    stayAhead(tx, data.consulIndex);
    tx.system.write(MigrationReport, { name: NAME, data: { ...data, time: tx.now.getTime() } });
    return {};
  },
});

export const requestSync = defineCommand({
  name: 'migration.request-sync',
  input: EmptySchema,
  output: pb.MigrationSchema,
  run(tx) {
    const migration = managed(tx);
    return { syncRequests: save(tx, { ...migration, syncRequests: migration.syncRequests + 1 }).syncRequests };
  },
});

const trust = defineCommand({
  name: 'migration.trust',
  input: pb.RootsSchema,
  output: EmptySchema,
  run(tx, { rotations }) {
    if (!isConsulHome(managed(tx))) throw refusal('the cut-over is done, so the roots no longer follow Consul');
    for (const each of rotations) rotate.run(tx.system, { ...each, replaces: activeRoot(tx)?.data.cert ?? '' });
    return {};
  },
});

/** `phase` says whether the caller means to finish a migration that is cut over, or to abandon one that is not. */
const end = defineCommand({
  name: 'migration.end',
  input: pb.MigrationSchema,
  output: EmptySchema,
  *run(tx, { phase }) {
    const isOver = managed(tx).phase === Phase.CUT_OVER;
    if (isOver !== (phase === Phase.CUT_OVER))
      throw refusal(
        isOver
          ? 'the cut-over is done, and cannot be undone: end with -finish'
          : 'the cut-over is not done: run -cutover, or give up with -abandon',
      );
    tx.system.delete(Migration, NAME);
    tx.system.write(MigrationReport, { name: NAME, data: { hasEnded: true, time: tx.now.getTime() } });
    for (const { id } of tx.system.list(Node).filter(isMirror)) {
      tx.system.delete(Node, id);
      yield;
    }
    return {};
  },
});

export const bridgeCommands = [start, update, report, requestSync, trust, end];
