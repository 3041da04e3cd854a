// The tls block, Consul's older flat keys for the same settings, and auto_encrypt.

import type { SecureVersion } from 'node:tls';
import { block, boolean, checked, list, one, string, type Values, type Warn } from '../lib/config/setting.js';
import { invalid, quote } from '../lib/errors.js';
import { isDnsName } from '../lib/net/address.js';
import type { TlsFiles as Files } from '../lib/tls/files.js';
import { address, type Machine } from './addresses.js';

const VERSIONS: Readonly<Record<string, SecureVersion>> = { 0: 'TLSv1', 1: 'TLSv1.1', 2: 'TLSv1.2', 3: 'TLSv1.3' };
/** The suites that Consul takes are all TLS_ECDHE_{ECDSA,RSA}_WITH_ one of these. The values end OpenSSL's names. */
const SUITE_ENDINGS = new Map(
  Object.entries({
    AES_128_CBC_SHA: 'AES128-SHA',
    AES_128_CBC_SHA256: 'AES128-SHA256',
    AES_128_GCM_SHA256: 'AES128-GCM-SHA256',
    AES_256_CBC_SHA: 'AES256-SHA',
    AES_256_GCM_SHA384: 'AES256-GCM-SHA384',
    CHACHA20_POLY1305_SHA256: 'CHACHA20-POLY1305',
  }),
);

const version = checked('is invalid', (text) => {
  const known = VERSIONS[/^(?:TLSv1_|tls1)(\d)$/.exec(text)?.[1] ?? ''];
  if (!known) throw new Error('it must be TLSv1_0, TLSv1_1, TLSv1_2 or TLSv1_3');
  return known;
});

const suites = checked('is invalid', (text) =>
  (text.match(/[^\s,]+/g) ?? []).map((name) => {
    const [, signer, ending = ''] = /^TLS_ECDHE_(ECDSA|RSA)_WITH_(.*)$/.exec(name) ?? [];
    if (SUITE_ENDINGS.has(ending)) return `ECDHE-${signer}-${SUITE_ENDINGS.get(ending)}`;
    throw new Error(
      `${quote(name)} is not TLS_ECDHE_ECDSA_WITH_ or TLS_ECDHE_RSA_WITH_ one of ${[...SUITE_ENDINGS.keys()].join(', ')}`,
    );
  }),
);

const dnsName = checked('is invalid', (text) => {
  if (!isDnsName(text)) throw new Error('it is no DNS name');
  return text;
});

const common = {
  ca_file: one(string),
  ca_path: one(string),
  cert_file: one(string),
  key_file: one(string),
  tls_min_version: one(version),
  tls_cipher_suites: one(suites),
  verify_incoming: one(boolean),
};
const outgoing = { ...common, verify_outgoing: one(boolean), verify_server_hostname: one(boolean) };

export const tlsSettings = (machine: Machine) => ({
  tls: block({
    defaults: block(outgoing),
    internal_rpc: block(outgoing),
    // The agent calls its own HTTP routes inside the process, so verify_outgoing is satisfied whatever its value.
    https: block({ ...common, verify_outgoing: one(boolean) }),
    grpc: block({ ...common, use_auto_cert: one(boolean, false) }),
  }),
  ...outgoing,
  verify_incoming_https: one(boolean),
  verify_incoming_rpc: one(boolean),
  enable_agent_tls_for_checks: one(boolean, false),
  server_name: one(string),
  auto_encrypt: block({
    tls: one(boolean, false),
    allow_tls: one(boolean, false),
    dns_san: list(dnsName),
    ip_san: list(address(machine)),
  }),
});

type Given = Values<ReturnType<typeof tlsSettings>>;
type Common = Values<typeof common>;

interface TlsFiles extends Files {
  /** With no certificate of its own, it takes the one from auto_encrypt. */
  readonly usesAutoCert: boolean;
}

export interface TlsConfig {
  readonly https: TlsFiles;
  readonly grpc: TlsFiles;
  readonly rpc: TlsFiles;
  readonly verifiesOutgoing: boolean;
  readonly verifiesServerName: boolean;
  /** With enable_agent_tls_for_checks, a name that a checked service's certificate may have in place of its host's. */
  readonly nameForChecks: string | undefined;
}

export interface AutoEncrypt {
  readonly signs: boolean;
  readonly asks: boolean;
  readonly dnsNames: readonly string[];
  readonly addresses: readonly string[];
}

export function autoEncryptOf({ auto_encrypt: auto }: Given, isServer: boolean): AutoEncrypt {
  if (auto.tls && isServer)
    throw invalid('auto_encrypt.tls is for client agents: a server needs a certificate in a file');
  if (auto.allow_tls && !isServer) throw invalid('auto_encrypt.allow_tls is for servers');
  if (!auto.tls && auto.dns_san.length + auto.ip_san.length > 0)
    throw invalid('auto_encrypt.dns_san and ip_san need auto_encrypt.tls');
  return { signs: auto.allow_tls, asks: auto.tls, dnsNames: auto.dns_san, addresses: auto.ip_san };
}

export function tlsOf(given: Given, isServer: boolean, node: string, warn: Warn): TlsConfig {
  const { tls, auto_encrypt: auto } = given;
  const ofRpc = (key: 'verify_outgoing' | 'verify_server_hostname'): boolean =>
    tls.internal_rpc[key] ?? tls.defaults[key] ?? given[key] ?? false;
  const verifiesServerName = ofRpc('verify_server_hostname');
  const verifiesOutgoing = ofRpc('verify_outgoing') || verifiesServerName || auto.tls;
  const rpc = filesOf(given, 'internal_rpc', given.verify_incoming_rpc, auto.tls);
  if (verifiesOutgoing && !rpc.caFile && !rpc.caPath)
    throw invalid('verify_outgoing, verify_server_hostname and auto_encrypt.tls need a ca_file or a ca_path');
  if (isServer && !rpc.certFile && (verifiesOutgoing || auto.allow_tls))
    throw invalid('a server with verify_outgoing, verify_server_hostname or auto_encrypt.allow_tls needs a cert_file');
  if (given.server_name && !given.enable_agent_tls_for_checks)
    warn('server_name has no effect without enable_agent_tls_for_checks');
  return {
    https: filesOf(given, 'https', given.verify_incoming_https, auto.tls),
    grpc: filesOf(given, 'grpc', undefined, auto.tls && tls.grpc.use_auto_cert),
    rpc,
    verifiesOutgoing,
    verifiesServerName,
    nameForChecks: given.enable_agent_tls_for_checks ? given.server_name || node : undefined,
  };
}

export function hasCertificate({ certFile, usesAutoCert }: TlsFiles): boolean {
  return certFile !== '' || usesAutoCert;
}

/** The files that the configuration names. */
export function tlsFilesOf({ https, grpc, rpc }: TlsConfig): string[] {
  return [https, grpc, rpc]
    .flatMap(({ caFile, caPath, certFile, keyFile }) => [caFile, caPath, certFile, keyFile])
    .filter(Boolean);
}

/** Refuses a TLS listener that has no certificate, or that must verify its callers and has no CA. */
export function checkCanServe(files: TlsFiles, port: string): void {
  if (!hasCertificate(files))
    throw invalid(`${port} needs a certificate: set cert_file and key_file in tls.defaults or ${files.name}`);
  if (files.verifiesIncoming && !files.caFile && !files.caPath)
    throw invalid(`verify_incoming on ${port} needs a ca_file or a ca_path, in tls.defaults or ${files.name}`);
}

function filesOf(
  given: Given,
  section: 'https' | 'grpc' | 'internal_rpc',
  flatVerify: boolean | undefined,
  usesAutoCert: boolean,
): TlsFiles {
  const own: Common = given.tls[section];
  const value = <Key extends keyof Common>(key: Key): Common[Key] =>
    own[key] ?? (given.tls.defaults as Common)[key] ?? (given as Common)[key];
  const files = {
    name: `tls.${section}`,
    caFile: value('ca_file') ?? '',
    caPath: value('ca_path') ?? '',
    certFile: value('cert_file') ?? '',
    keyFile: value('key_file') ?? '',
    minVersion: value('tls_min_version') ?? 'TLSv1.2',
    ciphers: value('tls_cipher_suites') ?? [],
    // The flat keys can only turn verification on, never off.
    verifiesIncoming: own.verify_incoming ?? (flatVerify || value('verify_incoming')) ?? false,
    usesAutoCert,
  };
  if (Boolean(files.certFile) !== Boolean(files.keyFile))
    throw invalid(`cert_file and key_file go together, and ${files.name} has only one`);
  if (files.minVersion === 'TLSv1.3' && files.ciphers.length > 0 && (own.tls_cipher_suites || !own.tls_min_version))
    throw invalid(`tls_cipher_suites is for TLS 1.2 and below, and ${files.name} has tls_min_version = TLSv1_3`);
  return files;
}
