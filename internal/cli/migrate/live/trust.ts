// Gives Praetor the mesh's roots, with the key of the active one, so that sidecars on both sides trust each other.
import type { Rotation } from '../../../../gen/praetor/ca/v1/ca_pb.js';
import { RootsSchema } from '../../../../gen/praetor/migration/v1/migration_pb.js';
import { type HttpApi, HttpStatusError } from '../../../lib/http/http-api.js';
import type { JsonObject } from '../../../lib/json/exact.js';
import { rotationsOf } from '../../../server/consul-snapshot/authority.js';
import { readConsulSnapshot } from '../../../storage/snapshot/consul-records.js';
import { objectAt, objectsIn } from '../section.js';
import type { Calls } from './calls.js';

export const ROOTS_PATH = '/v1/connect/ca/roots';

/** The rotations that Praetor lacks, or the reason why it cannot have them. */
export async function missingTrust(consul: HttpApi, calls: Calls): Promise<Rotation[] | string> {
  const theirs = await objectAt(consul, ROOTS_PATH).catch((error: unknown) =>
    error instanceof HttpStatusError && /Connect must be enabled/.test(error.text) ? undefined : Promise.reject(error),
  );
  const active = objectsIn(theirs?.Roots).find(({ Active }) => Active);
  const { root, trustDomain } = await calls.state();
  if (!active || (root.trim() === String(active.RootCert).trim() && trustDomain === theirs?.TrustDomain)) return [];
  const { Provider } = (await objectAt(consul, '/v1/connect/ca/configuration')) ?? {};
  const rotations = Provider === 'consul' ? await rotationsInSnapshot(consul) : undefined;
  const clusterId = String(theirs?.TrustDomain).replace(/\.consul$/, '');
  return (
    rotations ??
    `The mesh's trust cannot be carried over: Consul does not hold the key of its root, whose provider is ${JSON.stringify(Provider)}. ` +
      `With Vault, start Praetor's servers afresh with the same root_pki_path, an intermediate_pki_path of their own, and cluster_id = "${clusterId}". ` +
      'Otherwise first rotate Consul to its built-in CA'
  );
}

/** Resolves to the reason if it cannot be done. */
export async function followTrust(consul: HttpApi, calls: Calls): Promise<string[]> {
  const rotations = await missingTrust(consul, calls);
  if (typeof rotations === 'string') return [rotations];
  if (rotations.length > 0) await calls.run('trust', RootsSchema, { rotations });
  return [];
}

/** Consul's API never shows the key. The snapshot is streamed, and only these records are kept. */
async function rotationsInSnapshot(consul: HttpApi): Promise<Rotation[] | undefined> {
  const kept = new Map<string, JsonObject[]>(['CA configuration', 'CA root', 'CA key'].map((kind) => [kind, []]));
  await readConsulSnapshot(await consul.stream('GET', '/v1/snapshot'), Number.POSITIVE_INFINITY, ({ kind, json }) =>
    kept.get(kind)?.push(json()),
  );
  const [[configuration = {}] = [], roots = [], keys = []] = [...kept.values()];
  return rotationsOf(configuration, roots, keys);
}
