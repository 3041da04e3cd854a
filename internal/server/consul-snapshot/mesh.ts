import { messageOf } from '../../lib/errors.js';
import { only, withoutZeros } from '../../lib/json/consul-zeros.js';
import { isJsonObject, type JsonObject, stringifyJson } from '../../lib/json/exact.js';
import { shape } from '../../lib/json/shape.js';
import { caConfigShapeFor } from '../../modules/ca/index.js';
import type { Converter } from './converter.js';

const CA_SETTINGS = 'LeafCertTTL RootCertTTL IntermediateCertTTL CSRMaxPerSecond CSRMaxConcurrent';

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
    const siblings = byDestination(recordsOf('intention')).get(record.DestinationName) ?? [];
    if (siblings[0] !== record) return undefined;
    const Sources = siblings.map((each) =>
      withoutZeros({
        Name: each.SourceName,
        Action: each.Action,
        Description: each.Description,
        LegacyID: each.ID,
        LegacyMeta: each.Meta,
        LegacyCreateTime: each.CreatedAt,
        LegacyUpdateTime: each.UpdatedAt,
      }),
    );
    return await scratch.run('config.put', {
      json: stringifyJson({ Kind: 'service-intentions', Name: record.DestinationName, Sources }),
    });
  },
};

const grouped = new WeakMap<readonly JsonObject[], Map<unknown, JsonObject[]>>();

function byDestination(all: readonly JsonObject[]): Map<unknown, JsonObject[]> {
  const known = grouped.get(all);
  if (known) return known;
  const groups = new Map<unknown, JsonObject[]>(all.map(({ DestinationName }) => [DestinationName, []]));
  for (const each of all) groups.get(each.DestinationName)?.push(each);
  grouped.set(all, groups);
  return groups;
}

/** The roots are kept, with the key of the active one, so that running sidecars still trust what is signed next. */
const authority: Converter = {
  kind: 'CA configuration',
  alsoReads: ['CA root', 'CA key'],
  nameOf: ({ Provider }) => Provider,
  async write({ Provider, ClusterID, Config }, scratch, recordsOf) {
    const roots = recordsOf('CA root').toSorted((a, b) => Number(a.Active) - Number(b.Active));
    const keyOf = ({ RootCert }: JsonObject): unknown =>
      recordsOf('CA key').find((each) => each.PrivateKey && String(each.RootCert).trim() === String(RootCert).trim())
        ?.PrivateKey;
    const active = roots.find(({ Active }) => Active);
    if (Provider !== 'consul' || !active || !keyOf(active))
      return "the snapshot does not hold its root's key, so the mesh gets a new root. Configure the CA again, and restart the sidecars";
    const PrivateKey = String(keyOf(active));
    const { config } = caConfigShapeFor('consul')(
      { ...only(isJsonObject(Config) ? Config : {}, CA_SETTINGS), PrivateKey },
      'Config',
    );
    let replaces = '';
    for (const root of roots) {
      const cert = shape.string(root.RootCert, 'RootCert');
      const intermediates = shape.list(shape.string)(root.IntermediateCerts, 'IntermediateCerts');
      const data = {
        cert,
        intermediates,
        key: root === active ? PrivateKey : '',
        trustDomain: `${ClusterID}.consul`,
        active: true,
      };
      await scratch.run('ca.rotate', { root: data, config, replaces });
      replaces = cert;
    }
    return undefined;
  },
};

export const meshConverters = [subsets, configEntries, intentions, authority];
