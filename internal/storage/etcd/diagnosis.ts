// Works out what late checkpoint transactions have done to the rows in etcd, and how much of it can be undone.

import { create } from '@bufbuild/protobuf';
import { KV } from '../../../gen/etcdserverpb/etcd_pb.js';
import { EntrySchema, type Head } from '../../../gen/praetor/raft/v1/log_pb.js';
import {
  type Finding,
  Finding_Kind,
  FindingSchema,
  type RepairResponse,
  RepairResponseSchema,
} from '../../../gen/praetor/raft/v1/repair_pb.js';
import { HeadSchema, type Head as Totals } from '../../../gen/praetor/storage/v1/storage_pb.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { fromRowKey, isResourceRow, parseRowKey } from '../index-keys.js';
import { HEAD_KEY } from '../load.js';
import { type NetEffect, netEffectOf } from '../replicated/checkpoints.js';
import { isTombstoneRow, Tombstones } from '../tombstones.js';
import type { Context } from './context.js';
import { readEntries } from './entries.js';
import { decodeHead } from './head.js';
import { type Copy, copiesAt, versionOf } from './inventory.js';
import { get, type Operation, put, remove, textOf } from './keys.js';
import { type Checkpoint, checkpointOf, valuesAt } from './late-writes.js';

export interface Diagnosis {
  readonly report: RepairResponse;
  /** These keys, as they were at the revision that was examined. */
  readonly head: Head;
  readonly fence: string;
  readonly hasLeader: boolean;
  /** The last batch that is no longer in the log. */
  readonly checkpoint: number;
  /** The operations that repair the rows, each with its size in bytes. */
  readonly corrections: readonly (readonly [Operation, number])[];
  /** The totals of the rows after the repair. The index is the highest one in any row. */
  readonly totals: Pick<Totals, 'index' | 'resources' | 'versionSum'>;
}

/** Reads at one revision, and changes nothing. */
export async function diagnose(context: Context): Promise<Diagnosis> {
  const { etcd, keys } = context;
  const firstEntry: Operation = {
    request: { case: 'range', value: { ...keys.entries(0, Number.MAX_SAFE_INTEGER - 1), limit: 1n } },
  };
  const { header, results } = await etcd.call(KV.method.txn, {
    success: [...[keys.head, keys.fence, keys.checkpoint].map(get), firstEntry],
  });
  const [headPair, fence, checkpointPair, entry] = results.map(({ range }) => range?.pairs[0]);
  const [head, stored, revision] = [decodeHead(headPair?.value), checkpointOf(checkpointPair), header?.revision ?? 0n];
  const [alive] = (await valuesAt(context, [keys.alive], revision)) ?? [];
  // Only a complete checkpoint removes entries, so the rows hold every batch before the log's first.
  const checkpoint = entry ? fromBinary(EntrySchema, entry.value).number - 1 : head.number;
  const log = await netEffectOf(readEntries(context, checkpoint, head.number, revision), checkpoint, head.number);

  const examination = new Examination(context, log.writes);
  if (!log.replaces && checkpoint > 0) await examination.readRows(revision);
  await examination.consultHistory();
  examination.deleteResurrected();
  const { totals, missingResources, totalsMatch } = examination.addUp();
  examination.noteDoubts(stored, totalsMatch);

  const { corrections } = examination;
  const findings = examination.findings.sort((a, b) => a.kind - b.kind);
  const checkpointMovedBack = checkpoint > stored.number;
  const damaged = checkpointMovedBack || !totalsMatch || corrections.length > 0 || examination.hasLateRows;
  const report = create(RepairResponseSchema, {
    damaged,
    checkpointMovedBack,
    missingResources,
    totalsMatch,
    findings,
  });
  return {
    report,
    head,
    fence: textOf(fence?.value),
    hasLeader: Boolean(alive?.length),
    checkpoint,
    corrections,
    totals,
  };
}

class Examination {
  readonly findings: Finding[] = [];
  readonly corrections: [Operation, number][] = [];
  hasLateRows = false;
  /** The rows that the log does not override. */
  readonly #rows = new Map<string, Copy>();
  /** The keys in `#rows` whose values were compared with the values that they replaced. */
  readonly #verified = new Set<string>();

  constructor(
    private readonly context: Context,
    private readonly log: NetEffect['writes'],
  ) {}

  async readRows(revision: bigint): Promise<void> {
    for await (const copy of copiesAt(this.context, revision)) {
      if (this.log.has(copy.key)) continue;
      const other = this.#rows.get(copy.key);
      if (!copy.isReadable) {
        this.#remove(copy);
        if (!other) this.#note(Finding_Kind.LOST, copy.key, 0);
      } else if (other) {
        const [older, newer] = other.version < copy.version ? [other, copy] : [copy, other];
        this.#remove(older);
        this.#rows.set(copy.key, newer);
        this.#note(Finding_Kind.RESTORED, copy.key, newer.version);
      } else {
        this.#rows.set(copy.key, copy);
      }
    }
  }

  /** A row's version never falls, so one that replaced a higher version was written late. */
  async consultHistory(): Promise<void> {
    const byRevision = new Map<number, Copy[]>();
    for (const copy of this.#rows.values()) {
      if (!copy.wasOverwritten || !(copy.place instanceof Uint8Array)) continue;
      const copies = byRevision.get(copy.revision) ?? [];
      byRevision.set(copy.revision, copies);
      copies.push(copy);
    }
    const { operations } = await this.context.limits();
    for (const [revision, copies] of [...byRevision].sort(([a], [b]) => b - a)) {
      for (let first = 0; first < copies.length; first += operations) {
        const some = copies.slice(first, first + operations);
        const earlier = await valuesAt(
          this.context,
          some.map(({ key }) => this.context.keys.row(key)),
          BigInt(revision - 1),
        );
        // All lower revisions have been compacted too.
        if (!earlier) return;
        for (const [position, copy] of some.entries()) this.#compare(copy, earlier[position]);
      }
    }
  }

  /** A resource that is older than the tombstone of its name was deleted, and put back by a late request. */
  deleteResurrected(): void {
    const tombstones = Tombstones.empty();
    for (const [key, value] of this.#values()) if (value && isTombstoneRow(key)) tombstones.restore({ key, value });
    for (const copy of this.#rows.values()) {
      if (
        !isResourceRow(copy.key) ||
        tombstones.latestIn({ indexKey: fromRowKey(copy.key), exact: true }) <= copy.version
      )
        continue;
      this.#rows.delete(copy.key);
      this.#remove(copy);
      this.#note(Finding_Kind.DELETED_AGAIN, copy.key, 0);
    }
  }

  addUp(): Pick<Diagnosis, 'totals'> & Pick<RepairResponse, 'missingResources' | 'totalsMatch'> {
    const stored = fromBinary(
      HeadSchema,
      this.log.get(HEAD_KEY) ?? this.#rows.get(HEAD_KEY)?.value ?? new Uint8Array(),
    );
    const totals = { index: stored.index, resources: 0, versionSum: 0 };
    const add = (version: number): void => {
      totals.index = Math.max(totals.index, version);
      totals.resources++;
      totals.versionSum = (totals.versionSum + (version >>> 0)) >>> 0;
    };
    for (const { key, version } of this.#rows.values()) if (isResourceRow(key)) add(version);
    for (const [key, value] of this.log) if (value && isResourceRow(key)) add(versionOf(key, value));
    const missingResources = stored.resources - totals.resources;
    return { totals, missingResources, totalsMatch: missingResources === 0 && stored.versionSum === totals.versionSum };
  }

  noteDoubts(checkpoint: Checkpoint, totalsMatch: boolean): void {
    for (const { key, version, revision, wasOverwritten } of this.#rows.values()) {
      if (this.#verified.has(key)) continue;
      const isLate = revision > checkpoint.revision;
      this.hasLateRows ||= isLate;
      if (isLate) this.#note(Finding_Kind.WRITTEN_LATE, key, version);
      else if (wasOverwritten && !totalsMatch) this.#note(Finding_Kind.POSSIBLY_OUTDATED, key, version);
    }
  }

  #compare(copy: Copy, earlier: Uint8Array | undefined): void {
    const { key } = copy;
    this.#verified.add(key);
    if (!earlier || versionOf(key, earlier) <= copy.version) return;
    const [value, version, place] = [earlier.slice(), versionOf(key, earlier), this.context.keys.row(key)];
    this.#rows.set(key, { ...copy, version, value });
    this.corrections.push([put(place, value), place.length + value.length]);
    this.#note(Finding_Kind.RESTORED, key, version);
  }

  *#values(): Generator<[string, Uint8Array | undefined]> {
    for (const { key, value } of this.#rows.values()) yield [key, value];
    yield* this.log;
  }

  #remove({ place }: Copy): void {
    this.corrections.push([remove(place), place instanceof Uint8Array ? place.length : 2 * place.key.length]);
  }

  #note(kind: Finding_Kind, key: string, version: number): void {
    if (isResourceRow(key)) this.findings.push(create(FindingSchema, { kind, version, ...parseRowKey(key) }));
  }
}
