import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { invalid, orInvalid } from '../lib/errors.js';
import { isJsonObject } from '../lib/json/exact.js';
import { shape } from '../lib/json/shape.js';
import { withoutControls } from '../lib/text/controls.js';
import type { Row } from '../storage/backend.js';
import { parseRowKey } from '../storage/index-keys.js';
import { BOOKKEEPING, isConsulSnapshot, isHandled, readConsulSnapshot } from '../storage/snapshot/consul-records.js';
import { readSnapshot, SNAPSHOT_FORMAT, type SnapshotInfo } from '../storage/snapshot/file.js';
import { saveSnapshot } from '../storage/snapshot/save.js';
import { apiFlags, connect } from './api.js';
import { defineCliCommand, print, printError, printTable } from './command.js';
import { formatFlag, wantsJson } from './format.js';

/** The commands keep no records, so this only bounds their time. */
const MAX_UNPACKED_BYTES = 2 ** 36;

export const save = defineCliCommand({
  usage: 'FILE',
  description:
    'Saves the whole state. The file appears only once it has been checked. With -stale, it needs no leader.',
  flags: apiFlags,
  arity: [1, 1],
  async run({ flags, args: [path = ''] }) {
    const response = await (await connect(flags)).stream('GET', '/v1/snapshot');
    print(`Saved and verified snapshot to index ${await saveSnapshot(response, path)}`);
  },
});

export const restore = defineCliCommand({
  usage: 'FILE',
  description:
    'Replaces the whole state, on every server, with that of a snapshot of Praetor or of Consul. It happens whole or not at all.',
  flags: apiFlags,
  arity: [1, 1],
  async run({ flags, args: [path = ''] }) {
    await ((await isOfConsul(path))
      ? readConsulSnapshot(createReadStream(path), MAX_UNPACKED_BYTES, () => {})
      : check(path));
    const answer = await (await connect(flags)).call('PUT', '/v1/snapshot', {}, createReadStream(path));
    for (const line of shape.list(shape.string)(isJsonObject(answer) ? answer.Skipped : [], 'Skipped'))
      printError(withoutControls(`Skipped: ${line}`));
    print('Restored snapshot');
  },
});

export const inspect = defineCliCommand({
  usage: 'FILE',
  description: 'Checks a snapshot file, and says what it holds. It needs no agent.',
  flags: { format: formatFlag },
  arity: [1, 1],
  async run({ flags: { format }, args: [path = ''] }) {
    const isJson = wantsJson(format);
    if (await isOfConsul(path)) return await inspectConsul(path, isJson);
    const types = new Map<string, { Name: string; Count: number; Sum: number }>();
    const { index, takenAt } = await check(path, (rows) => {
      for (const { key, value } of rows) {
        const { type: Name } = parseRowKey(key);
        const { Count = 0, Sum = 0 } = types.get(Name) ?? {};
        types.set(Name, { Name, Count: Count + 1, Sum: Sum + Buffer.byteLength(key) + value.length });
      }
    });
    const Meta = {
      Size: (await stat(path)).size,
      Index: index,
      Taken: takenAt.toISOString(),
      Version: SNAPSHOT_FORMAT,
    };
    const Stats = [...types.values()];
    if (isJson)
      return print(JSON.stringify({ Meta, Stats, TotalSize: Stats.reduce((sum, { Sum }) => sum + Sum, 0) }, null, 2));
    printTable(Object.entries(Meta).map(([name, value]) => [name, String(value)]));
    print();
    printTable([
      ['Type', 'Count', 'Bytes'],
      ...Stats.map(({ Name, Count, Sum }) => [Name, String(Count), String(Sum)]),
    ]);
  },
});

async function inspectConsul(path: string, isJson: boolean): Promise<void> {
  const kinds = new Map<string, { Name: string; Count: number; Skipped: boolean }>();
  const Index = await readConsulSnapshot(createReadStream(path), MAX_UNPACKED_BYTES, ({ kind, json }) => {
    if (isHandled(kind) && !BOOKKEEPING.includes(kind)) orInvalid(`a ${kind} of the snapshot cannot be read`, json);
    kinds.set(kind, { Name: kind, Count: (kinds.get(kind)?.Count ?? 0) + 1, Skipped: !isHandled(kind) });
  });
  const [Meta, Stats] = [{ Size: (await stat(path)).size, Index, Format: 'Consul' }, [...kinds.values()]];
  if (isJson) return print(JSON.stringify({ Meta, Stats }, null, 2));
  printTable(Object.entries(Meta).map(([name, value]) => [name, String(value)]));
  print();
  printTable([
    ['Type', 'Count', ''],
    ...Stats.map(({ Name, Count, Skipped }) => [Name, String(Count), Skipped ? 'skipped in a restore' : '']),
  ]);
}

async function isOfConsul(path: string): Promise<boolean> {
  if (!(await stat(path).catch(() => undefined))?.isFile()) throw invalid(`cannot read ${path}: it is not a file`);
  return await isConsulSnapshot(createReadStream(path));
}

async function check(path: string, take: (rows: readonly Row[]) => void = () => {}): Promise<SnapshotInfo> {
  return await readSnapshot(createReadStream(path), take);
}
