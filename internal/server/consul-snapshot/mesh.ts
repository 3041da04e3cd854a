import { messageOf } from '../../lib/errors.js';
import { only, withoutZeros } from '../../lib/json/consul-zeros.js';
import { type JsonObject, stringifyJson } from '../../lib/json/exact.js';
import { rotationsOf } from './authority.js';
import type { Converter } from './converter.js';
import { intentionEntries } from './intentions.js';

/** Two resolvers may fail over to each other's subsets, so all subsets are written before any entry is whole. */
const subsets: Converter = {
  kind: 'config entry',
  nameOf: ({ Kind, Name }) => `${Kind}/${Name}`,
  write: async (record, scratch) =>
    record.Kind === 'service-resolver'
      ? await scratch.run('config.put', { json: stringifyJson(only(record, 'Kind Name Subsets')) })
      : undefined,
};

const configEntries: Converter = {
  kind: 'config entry',
  hasOrder: true,
  nameOf: ({ Kind, Name }) => `${Kind ?? 'mesh'}/${Name ?? 'mesh'}`,
  // The one entry for the whole mesh is stored without its kind.
  write: (record, scratch) =>
    scratch
      .run('config.put', { json: stringifyJson({ Kind: 'mesh', ...withoutZeros(record) }) })
      .catch((error: unknown) => {
        const [, reason] = /invalid config entry kind "[^"]*": (.*)/.exec(messageOf(error)) ?? [];
        if (!reason) throw error;
        return reason;
      }),
};

/** Before 1.9, Consul keeps intentions apart from its config entries. Each is written with all of its destination's. */
const intentions: Converter = {
  kind: 'intention',
  nameOf: ({ SourceName, DestinationName }) => `${SourceName} => ${DestinationName}`,
  async write(record, scratch, recordsOf) {
    const all = recordsOf('intention');
    const unwritten = pending.get(all) ?? new Map(intentionEntries(all).map((entry) => [entry.Name, entry]));
    const entry = unwritten.get(record.DestinationName);
    pending.set(all, unwritten);
    unwritten.delete(record.DestinationName);
    return entry && (await scratch.run('config.put', { json: stringifyJson(entry) }));
  },
};

const pending = new WeakMap<readonly JsonObject[], Map<unknown, JsonObject>>();

/** The roots are kept, with the key of the active one, so that running sidecars still trust what is signed next. */
const authority: Converter = {
  kind: 'CA configuration',
  alsoReads: ['CA root', 'CA key'],
  nameOf: ({ Provider }) => Provider,
  async write(record, scratch, recordsOf) {
    const rotations = rotationsOf(record, recordsOf('CA root'), recordsOf('CA key'));
    if (!rotations)
      return "the snapshot does not hold its root's key, so the mesh gets a new root. Configure the CA again, and restart the sidecars";
    for (const rotation of rotations) await scratch.run('ca.rotate', rotation);
    return undefined;
  },
};

export const meshConverters = [subsets, configEntries, intentions, authority];
