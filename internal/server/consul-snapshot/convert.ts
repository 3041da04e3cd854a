// Turns a snapshot of Consul into one of Praetor, by writing its records to an empty state in memory.
import { buffer } from 'node:stream/consumers';
import type { Module } from '../../../sdk/module.js';
import type { ConvertedSnapshot } from '../../gateway/snapshot-routes.js';
import { invalid, messageOf, orInvalid, shortened } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { SYSTEM_CALL } from '../../resource/access.js';
import type { Platform } from '../../resource/platform.js';
import { BOOKKEEPING, isConsulSnapshot, readConsulSnapshot } from '../../storage/snapshot/consul-records.js';
import { writeSnapshot } from '../../storage/snapshot/file.js';
import { State } from '../../storage/state.js';
import { aclConverters } from './acl.js';
import type { Converter } from './converter.js';
import { dataConverters } from './data.js';
import { meshConverters } from './mesh.js';
import { ScratchState } from './scratch-state.js';

const CONVERTERS = [...aclConverters, ...dataConverters, ...meshConverters];
const AT_ONCE = 256;
const MOST_FAULTS_SHOWN = 10;
/** No record takes less memory than this, however short it is in the file. */
const LEAST_RECORD_BYTES = 200;

type Records = (kind: string) => JsonObject[];

/**
 * A record of a supported kind that Praetor refuses fails the whole conversion. Leaving it out could allow what a policy
 * or an intention denied, or make a service look healthy.
 */
export async function convertConsulSnapshot(
  file: Uint8Array,
  modules: readonly Module[],
  { clock, storage }: Platform,
  log: Logger,
): Promise<ConvertedSnapshot | undefined> {
  if (!(await isConsulSnapshot([file]))) return undefined;
  const { index, recordsOf, skipped } = await read(file, storage.quota.bytes);
  const scratch = new ScratchState(modules, clock);
  const { platform } = scratch;
  const fileOf = (state: State): Promise<Buffer> =>
    buffer(writeSnapshot(state, platform.registry.layouts, clock.now()));
  await platform.open();
  try {
    // Every index is then above all of Consul's, so none falls, and no compare-and-set that was prepared there succeeds.
    await platform.restore(await fileOf(Object.assign(State.empty(), { index })), SYSTEM_CALL);
    const hasAcls = platform.registry.findCommand('acl.install') !== undefined;
    if (hasAcls) await scratch.run('acl.install', {});
    for (const converter of CONVERTERS) {
      const { length } = recordsOf(converter.kind);
      if (hasAcls || !aclConverters.includes(converter))
        skipped.push(...(await writeAll(converter, scratch, recordsOf)));
      else if (length > 0) skipped.push(`${converter.kind} (${length}): ACLs are off here`);
    }
    // Consul's CLI does not show the answer.
    for (const what of skipped) log.warn({ what }, "a part of Consul's snapshot is not restored");
    return { file: await fileOf(platform.storage.store.state), skipped };
  } finally {
    await platform.storage.close();
  }
}

async function read(
  file: Uint8Array,
  maxBytes: number,
): Promise<{ index: number; recordsOf: Records; skipped: string[] }> {
  const [records, others] = [
    new Map(
      CONVERTERS.flatMap(({ kind, alsoReads = [] }) => [kind, ...alsoReads]).map((kind): [string, JsonObject[]] => [
        kind,
        [],
      ]),
    ),
    new Map<string, number>(),
  ];
  let count = 0;
  const index = await readConsulSnapshot([file], maxBytes, ({ kind, json }) => {
    if (++count > maxBytes / LEAST_RECORD_BYTES)
      throw invalid('the snapshot has more records than the quota of the state allows');
    const kept = records.get(kind);
    if (!kept) return void (BOOKKEEPING.includes(kind) || others.set(kind, (others.get(kind) ?? 0) + 1));
    const record = orInvalid(`a ${kind} of the snapshot cannot be read`, json);
    if ([record.Namespace, record.Partition].some((each) => each && each !== 'default'))
      throw invalid('the snapshot has namespaces or partitions: restore it to a Consul, and run "praetor migrate"');
    kept.push(record);
  });
  const skipped = [...others].map(([kind, number]) => `${kind} (${number}): Praetor has no use for it`);
  return { index, recordsOf: (kind) => records.get(kind) ?? [], skipped };
}

/** Resolves to a line for each record that was left out. */
async function writeAll(
  { kind, hasOrder, nameOf, write }: Converter,
  scratch: ScratchState,
  recordsOf: Records,
): Promise<string[]> {
  const line = (record: JsonObject, reason: string): string =>
    `${kind} ${JSON.stringify(shortened(String(nameOf(record)), 200))}: ${reason}`;
  const skipped: string[] = [];
  for (let pending = recordsOf(kind); ; ) {
    const faults = new Map<JsonObject, string>();
    const attempt = async (record: JsonObject): Promise<void> => {
      try {
        const reason = await write(record, scratch, recordsOf);
        if (reason) skipped.push(line(record, reason));
      } catch (error) {
        faults.set(record, messageOf(error));
      }
    };
    for (let start = 0; start < pending.length; start += AT_ONCE) {
      await Promise.all(pending.slice(start, start + AT_ONCE).map(attempt));
      await new Promise(setImmediate);
    }
    if (faults.size === 0) return skipped;
    if (!hasOrder || faults.size === pending.length) {
      const shown = [...faults].slice(0, MOST_FAULTS_SHOWN).map(([record, reason]) => `\n${line(record, reason)}`);
      throw invalid(
        `nothing was restored, because Praetor refuses ${faults.size} of the snapshot's records:${shown.join('')}`,
      );
    }
    pending = [...faults.keys()];
  }
}
