import { X509Certificate } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import { ConfigSchema, type Trust } from '../../../gen/praetor/ca/v1/ca_pb.js';
import {
  defineRoute,
  type Json,
  param,
  type Reply,
  type Route,
  type RouteRequest,
  shape,
} from '../../../sdk/authoring.js';
import { orNull } from '../../lib/json/exact.js';
import { echoed } from '../catalog/index.js';
import { configure, establish } from './calls.js';
import { activeRoot, CONFIG, Config, readTrust } from './root.js';
import { changeShapeFor, configJson, kindOf } from './settings.js';
import { vaultJson } from './vault/settings.js';

const CONFIGURATION = '/v1/connect/ca/configuration';

const configuration = shape.object({
  Provider: shape.string,
  Config: (json: Json | undefined) => json,
  ForceWithoutCrossSigning: shape.boolean,
  State: echoed,
  CreateIndex: echoed,
  ModifyIndex: echoed,
});

/** The first request that needs the CA creates its root. */
export async function needTrust(request: RouteRequest): Promise<void> {
  if (!(await request.ask(readTrust, {})).trustDomain) await request.perform(establish, {});
}

export const caRoutes: Route[] = [
  defineRoute({
    method: 'GET',
    path: '/v1/connect/ca/roots',
    summary: 'The trusted roots. With ?index, it waits for a change',
    params: { pem: param.boolean },
    cached: true,
    async handle(request, { pem }) {
      await needTrust(request);
      return await rootsReply(await request.askBlocking(readTrust, {}), pem);
    },
  }),
  defineRoute({
    method: 'GET',
    path: CONFIGURATION,
    summary: "The authority's settings, without its key or token",
    requires: { kind: 'operator', access: 'read' },
    datacenter: 'primary',
    async handle(request) {
      await needTrust(request);
      const [stored, vault] = await request.read(
        (view) => [view.get(Config, CONFIG), activeRoot(view)?.data.vault?.settings] as const,
      );
      const settings = { ...(vault && vaultJson(vault)), ...configJson(stored?.data ?? create(ConfigSchema)) };
      const indexes = { CreateIndex: stored?.createIndex, ModifyIndex: stored?.modifyIndex };
      return {
        json: {
          Provider: vault ? 'vault' : 'consul',
          Config: settings,
          State: null,
          ForceWithoutCrossSigning: false,
          ...indexes,
        },
      };
    },
  }),
  defineRoute({
    method: 'PUT',
    path: CONFIGURATION,
    summary: 'Replace them. Another provider, key or kind of key rotates the root',
    requires: { kind: 'operator', access: 'write' },
    datacenter: 'primary',
    async handle(request) {
      const given = request.json(configuration);
      const change = changeShapeFor(given.Provider)(given.Config, 'body.Config');
      await request.perform(configure, { ...change, skipsCrossSigning: given.ForceWithoutCrossSigning });
      return {};
    },
  }),
];

export async function rootsReply(trust: Trust, isPem = false, headers: Reply['headers'] = {}): Promise<Reply> {
  if (!isPem) return { json: await trustJson(trust), headers };
  const body = trust.roots.flatMap(({ cert, intermediates }) => [cert, ...intermediates]).join('');
  return { body, headers: { ...headers, 'Content-Type': 'application/pem-certificate-chain' } };
}

async function trustJson({ trustDomain, roots }: Trust): Promise<Json> {
  const { keyIdOf } = await import('../../lib/tls/x509.js');
  const Roots = roots.map(({ cert, intermediates, active, createIndex, modifyIndex }) => {
    const { fingerprint, subject, serialNumber, validFrom, validTo, publicKey } = new X509Certificate(cert);
    const { keyType, keyBits } = kindOf(publicKey);
    return {
      ID: fingerprint.toLowerCase(),
      Name: /^CN=(.*)/m.exec(subject)?.[1] ?? '',
      // Clients read it as 64 bits.
      SerialNumber: Number.parseInt(serialNumber.slice(-12), 16),
      SigningKeyID: keyIdOf(cert).replace(/..(?!$)/g, '$&:'),
      ExternalTrustDomain: trustDomain.replace(/\.consul$/, ''),
      NotBefore: timeJson(validFrom),
      NotAfter: timeJson(validTo),
      RootCert: cert,
      IntermediateCerts: orNull(intermediates),
      Active: active,
      PrivateKeyType: keyType,
      PrivateKeyBits: keyBits,
      CreateIndex: createIndex,
      ModifyIndex: modifyIndex,
    };
  });
  return { ActiveRootID: Roots.find(({ Active }) => Active)?.ID, TrustDomain: trustDomain, Roots };
}

export function timeJson(text: string): string {
  return new Date(text).toISOString().replace('.000', '');
}
