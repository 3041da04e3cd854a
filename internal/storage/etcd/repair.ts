import { randomUUID } from 'node:crypto';
import { create, toBinary } from '@bufbuild/protobuf';
import { EntrySchema } from '../../../gen/praetor/raft/v1/log_pb.js';
import type { RepairResponse } from '../../../gen/praetor/raft/v1/repair_pb.js';
import { PraetorError } from '../../lib/errors.js';
import { headRow } from '../load.js';
import { encodeBatch } from '../replicated/batch-encoding.js';
import { headAfter } from '../replicated/head.js';
import { State } from '../state.js';
import { EVERY_FAMILY } from '../tombstones.js';
import type { Context } from './context.js';
import { type Diagnosis, diagnose } from './diagnosis.js';
import { FencedWriter } from './fenced-writer.js';
import { headIs, putHead } from './head.js';
import { put } from './keys.js';

/** Clients may have seen indexes that no row shows any more. Skipping this many keeps the index from falling for them. */
const SKIPPED_INDEXES = 10_000_000;

/** Reports what late checkpoint transactions have done to the rows. With `confirm`, it makes them loadable again. */
export async function repair(context: Context, confirm: boolean, signal: AbortSignal): Promise<RepairResponse> {
  const diagnosis = await diagnose(context);
  if (!confirm || !diagnosis.report.damaged) return diagnosis.report;
  if (diagnosis.hasLeader) {
    throw new PraetorError(
      'failed_precondition',
      'a server still leads, with the whole state in its memory. Save a snapshot from it, stop every server that ' +
        'still answers, run this again, and then restore the snapshot',
    );
  }
  const { keys } = context;
  const writer = new FencedWriter(context, randomUUID(), diagnosis.fence, await context.limits(), signal);
  // This ends the last leader's term, and with it whatever requests of that term are still on their way.
  await writer.send([], [headIs(keys, diagnosis.head)]);
  for (const [operation, bytes] of diagnosis.corrections) await writer.add(operation, bytes);
  await writer.flush();

  const { head, checkpoint } = diagnosis;
  // It names no previous batch, so a server that still holds a state sees a break in the log, and loads again.
  const entry = create(EntrySchema, {
    number: head.number + 1,
    batchId: randomUUID(),
    tail: await newTotals(diagnosis),
  });
  await writer.send(
    [
      put(keys.checkpoint, String(checkpoint)),
      put(keys.entry(entry.number), toBinary(EntrySchema, entry)),
      putHead(keys, headAfter(head, entry)),
    ],
    [headIs(keys, head)],
  );
  return diagnosis.report;
}

function newTotals({ totals }: Diagnosis): Promise<Buffer> {
  const state = Object.assign(State.empty(), totals, { index: totals.index + SKIPPED_INDEXES });
  state.tombstones.floors = new Map([[EVERY_FAMILY, state.index]]);
  return encodeBatch([{ index: state.index, writes: [headRow(state)] }]);
}
