import { create, toBinary } from '@bufbuild/protobuf';
import { type Head, HeadSchema } from '../../gen/praetor/storage/v1/storage_pb.js';
import { Pacer } from '../lib/async/pacer.js';
import { messageOf, PraetorError, quote } from '../lib/errors.js';
import { fromBinary } from '../lib/protobuf/decode.js';
import type { Replica, Row, RowWrite } from './backend.js';
import { describeChange } from './change.js';
import { fromRowKey, isResourceRow } from './index-keys.js';
import type { Layouts } from './resource.js';
import { decodeResource } from './rows.js';
import { FIRST_INDEX, State } from './state.js';
import { isTombstoneRow } from './tombstones.js';

export const HEAD_KEY = 'head';

/** The stored rows do not match their totals, so some have been lost or replaced. */
export class InconsistentState extends Error {}

/** The last row of every batch. It holds totals, against which `loadState` checks the other rows. */
export function headRow({ index, resources, versionSum, tombstones }: State): RowWrite {
  const head = create(HeadSchema, { index, resources, versionSum, floors: Object.fromEntries(tombstones.floors) });
  return { key: HEAD_KEY, value: toBinary(HeadSchema, head) };
}

export function indexOfHead(value: Uint8Array | undefined): number {
  return value ? fromBinary(HeadSchema, value).index : FIRST_INDEX;
}

/** Builds the state from all its rows, in any order. */
export async function loadState(pages: Parameters<Replica['load']>[0], layouts: Layouts): Promise<State> {
  const state = State.empty();
  let head: Head = create(HeadSchema, { index: FIRST_INDEX });
  const pacer = new Pacer();
  for await (const page of pages) {
    for (const row of page) {
      if (pacer.due()) await pacer.pause();
      try {
        if (row.key === HEAD_KEY) head = fromBinary(HeadSchema, row.value);
        else restore(state, row, layouts);
      } catch (cause) {
        // The row passed its checksum, so it is not damaged. The type's definition has changed since it was stored.
        const message = `the stored row ${quote(row.key)} does not fit its type as it is now defined`;
        throw new PraetorError('failed_precondition', `${message}: ${messageOf(cause)}`, { cause });
      }
    }
  }
  if (head.resources !== state.resources) {
    throw new InconsistentState(`${head.resources} resources were stored, but ${state.resources} were found`);
  }
  if (head.versionSum !== state.versionSum)
    throw new InconsistentState('some resources are not at the version that was stored');
  state.index = head.index;
  state.tombstones.floors = new Map(Object.entries(head.floors));
  return state;
}

function restore(state: State, row: Row, layouts: Layouts): void {
  if (isResourceRow(row.key)) {
    state.swap(describeChange(fromRowKey(row.key), undefined, decodeResource(row, layouts), layouts));
  } else if (isTombstoneRow(row.key)) {
    state.tombstones.restore(row);
  } else {
    throw new Error('it is of no known kind');
  }
}
