import { create } from '@bufbuild/protobuf';
import { type Rotation, RotationSchema } from '../../../gen/praetor/ca/v1/ca_pb.js';
import { only } from '../../lib/json/consul-zeros.js';
import { isJsonObject, type JsonObject } from '../../lib/json/exact.js';
import { shape } from '../../lib/json/shape.js';
import { caConfigShapeFor } from '../../modules/ca/index.js';

const SETTINGS = 'LeafCertTTL RootCertTTL IntermediateCertTTL CSRMaxPerSecond CSRMaxConcurrent';

/** The rotations that lead to the roots in a snapshot of Consul. There are none if it lacks the active root's key. */
export function rotationsOf(
  { Provider, ClusterID, Config }: JsonObject,
  allRoots: readonly JsonObject[],
  keys: readonly JsonObject[],
): Rotation[] | undefined {
  const roots = allRoots.toSorted((a, b) => Number(a.Active) - Number(b.Active));
  const active = roots.find(({ Active }) => Active);
  const key = keys.find(
    ({ PrivateKey, RootCert }) => PrivateKey && String(RootCert).trim() === String(active?.RootCert).trim(),
  );
  if (Provider !== 'consul' || !active || !key) return undefined;
  const PrivateKey = String(key.PrivateKey);
  const { config } = caConfigShapeFor('consul')(
    { ...only(isJsonObject(Config) ? Config : {}, SETTINGS), PrivateKey },
    'Config',
  );
  const certs = roots.map(({ RootCert }) => shape.string(RootCert, 'RootCert'));
  return roots.map((each, position) => {
    const root = {
      cert: certs[position],
      intermediates: shape.list(shape.string)(each.IntermediateCerts, 'IntermediateCerts'),
      key: each === active ? PrivateKey : '',
      trustDomain: `${ClusterID}.consul`,
      active: true,
    };
    return create(RotationSchema, { root, config, replaces: certs[position - 1] });
  });
}
