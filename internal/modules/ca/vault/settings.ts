// The settings of the provider "vault", as /v1 and the agent's configuration give them.

import { create } from '@bufbuild/protobuf';
import { type Vault, VaultSchema } from '../../../../gen/praetor/ca/v1/ca_pb.js';
import { type Shape, shape } from '../../../../sdk/authoring.js';
import { invalid } from '../../../lib/errors.js';
import { inParts } from '../../../lib/json/blocks.js';
import type { JsonObject } from '../../../lib/json/exact.js';
import { withoutEmpty } from '../../../lib/json/exact.js';
import type { Decoded } from '../../../lib/json/shape.js';
import { checkAuthMethod } from './login.js';

const SECRET_PARAM = /^(secret_id|password|jwt|token)$/;

const { string, boolean, optional, object, map } = shape;

const scalar: Shape<string> = (value, path) =>
  typeof value === 'number' || typeof value === 'boolean' ? String(value) : string(value, path);

const enginePath: Shape<string> = (value, path) => {
  const given = string(value, path).replace(/^\/+|\/+$/g, '');
  if (/^([\w-][\w.-]*(\/|$))*$/.test(given)) return given;
  throw invalid(`${path} must be a path such as "connect-root"`);
};

export const vaultFields = {
  Address: string,
  Token: string,
  AuthMethod: optional(inParts(object({ Type: string, MountPath: enginePath, Params: inParts(map(scalar), 'names') }))),
  Namespace: enginePath,
  RootPKIPath: enginePath,
  RootPKINamespace: enginePath,
  IntermediatePKIPath: enginePath,
  IntermediatePKINamespace: enginePath,
  CAFile: string,
  CAPath: string,
  CertFile: string,
  KeyFile: string,
  TLSServerName: string,
  TLSSkipVerify: (value, path) => value === 'true' || (value !== 'false' && boolean(value, path)),
} satisfies Record<string, Shape<unknown>>;

export function vaultFrom(given: Decoded<typeof vaultFields>, path: string): Vault {
  const { AuthMethod: method } = given;
  if (!/^https?:/.test(given.Address) || !URL.canParse(given.Address) || given.Address.includes('@'))
    throw invalid(`${path}.Address must be Vault's URL, such as https://vault.example:8200, with no user or password`);
  if (!given.RootPKIPath || !given.IntermediatePKIPath)
    throw invalid(`${path} needs RootPKIPath and IntermediatePKIPath`);
  if (given.RootPKIPath === given.IntermediatePKIPath && given.RootPKINamespace === given.IntermediatePKINamespace)
    throw invalid(`${path}: RootPKIPath and IntermediatePKIPath must be two engines`);
  if (given.Token && method) throw invalid(`${path} takes a Token or an AuthMethod, not both`);
  if (!/^[\x21-\x7e]*$/.test(given.Token)) throw invalid(`${path}.Token holds a character that no token has`);
  if (Boolean(given.CertFile) !== Boolean(given.KeyFile)) throw invalid(`${path}: CertFile and KeyFile go together`);
  if (method) checkAuthMethod(method.Type, method.Params, `${path}.AuthMethod`);
  return create(VaultSchema, {
    address: given.Address.replace(/\/+$/, ''),
    token: given.Token,
    authMethod: method && { type: method.Type, mountPath: method.MountPath, params: method.Params },
    namespace: given.Namespace,
    rootPath: given.RootPKIPath,
    rootNamespace: given.RootPKINamespace,
    intermediatePath: given.IntermediatePKIPath,
    intermediateNamespace: given.IntermediatePKINamespace,
    caFile: given.CAFile,
    caPath: given.CAPath,
    certFile: given.CertFile,
    keyFile: given.KeyFile,
    tlsServerName: given.TLSServerName,
    tlsSkipVerify: given.TLSSkipVerify,
  });
}

/** Without the secrets. */
export function vaultJson({ authMethod: method, ...vault }: Vault): JsonObject {
  const Params = Object.fromEntries(Object.entries(method?.params ?? {}).filter(([name]) => !SECRET_PARAM.test(name)));
  return withoutEmpty({
    Address: vault.address,
    AuthMethod: method && withoutEmpty({ Type: method.type, MountPath: method.mountPath, Params }),
    Namespace: vault.namespace,
    RootPKIPath: vault.rootPath,
    RootPKINamespace: vault.rootNamespace,
    IntermediatePKIPath: vault.intermediatePath,
    IntermediatePKINamespace: vault.intermediateNamespace,
    CAFile: vault.caFile,
    CAPath: vault.caPath,
    CertFile: vault.certFile,
    KeyFile: vault.keyFile,
    TLSServerName: vault.tlsServerName,
    TLSSkipVerify: vault.tlsSkipVerify,
  });
}

/** Settings that were read and written back lack their secrets. Those are kept, but never sent to another address. */
export function withStoredSecrets(given: Vault, stored: Vault | undefined): Vault {
  if (given.token || given.address !== stored?.address) return given;
  if (!given.authMethod) return { ...given, token: stored.token };
  if (given.authMethod.type !== stored.authMethod?.type) return given;
  const secrets = Object.entries(stored.authMethod.params).filter(([name]) => SECRET_PARAM.test(name));
  return {
    ...given,
    authMethod: { ...given.authMethod, params: { ...Object.fromEntries(secrets), ...given.authMethod.params } },
  };
}
