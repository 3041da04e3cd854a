// The two PKI engines in Vault. No private key leaves it.
import { randomUUID } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import { type Config, type Vault, type VaultIssuer, VaultIssuerSchema } from '../../../../gen/praetor/ca/v1/ca_pb.js';
import type { Json } from '../../../../sdk/authoring.js';
import { invalid, messageOf } from '../../../lib/errors.js';
import { formatDuration } from '../../../lib/time/duration.js';
import { certificatesInPem, chainOf, isSignedBy, timeAtShare } from '../../../lib/tls/chain.js';
import type { Subject } from '../../../lib/tls/x509.js';
import { type Answer, VaultClient, VaultError } from './client.js';

/** Not Consul's "leaf-cert", so that a Consul cluster that still uses the same engine keeps its role. */
const ROLE = 'praetor-leaf';
/** The names in a certificate are those that the server has authorized, and never those of the request. */
const ROLE_SETTINGS = {
  allow_any_name: true,
  allowed_uri_sans: 'spiffe://*',
  cn_validations: 'disabled',
  enforce_hostnames: false,
  key_type: 'any',
  no_store: true,
  require_cn: false,
  use_csr_common_name: false,
  use_csr_sans: false,
};
/** Vault refuses a certificate that would outlive its issuer, and its clock may be ahead of this one. */
const MARGIN_MS = 60_000;

const VAULT_DEFAULT_TTL_MS = 768 * 3_600_000;

/** An issuer of the root's engine, with the certificates from its own to a self-signed one. */
export interface RootIssuer {
  readonly id: string;
  readonly chain: readonly string[];
}

type Engine = 'root' | 'intermediate';

export class VaultPki {
  readonly #client: VaultClient;

  constructor(readonly settings: Vault) {
    this.#client = new VaultClient(settings);
  }

  /** An engine that is missing or empty is set up. */
  async establishRoot(config: Config, commonName: string, trustDomain: string): Promise<RootIssuer> {
    const longestMs = await this.#mount('root', config.rootTtlMs);
    if ((await this.#certificates('cert/ca')).length === 0) {
      if (longestMs < config.rootTtlMs) await this.#tune('root', config.rootTtlMs);
      const names = { common_name: commonName, exclude_cn_from_sans: true, uri_sans: `spiffe://${trustDomain}` };
      await this.#call('root', 'root/generate/internal', { ...names, ...keyOf(config), ttl: ttlOf(config.rootTtlMs) });
    }
    return await this.defaultRoot();
  }

  async defaultRoot(): Promise<RootIssuer> {
    const [own] = await this.#certificates('cert/ca');
    const chain = own ? chainOf(own, await this.#certificates('cert/ca_chain')) : [];
    const last = chain.at(-1);
    if (!last || !isSignedBy(last, last))
      throw invalid(`the CA chain of ${this.settings.rootPath} in Vault must end in a self-signed certificate`);
    return { id: (await this.#call('root', 'issuer/default/json').catch(unlessAbsent))?.issuer_id ?? '', chain };
  }

  /** Makes a new key in the intermediate engine, and has the root engine sign it. */
  async createIssuer(
    config: Config,
    { id: rootId, chain: rootChain }: RootIssuer,
    datacenter: string,
    now: Date,
  ): Promise<VaultIssuer> {
    if ((await this.#mount('intermediate', config.intermediateTtlMs)) < config.leafTtlMs)
      await this.#tune('intermediate', config.leafTtlMs);
    await this.#call('intermediate', `roles/${ROLE}`, ROLE_SETTINGS);
    const names = {
      common_name: `Praetor ${datacenter} intermediate ${randomUUID().slice(0, 8)}`,
      exclude_cn_from_sans: true,
    };
    const { csr } = await this.#call('intermediate', 'intermediate/generate/internal', { ...names, ...keyOf(config) });
    const cert = await this.signAuthority(rootId, csr, within(rootChain[0], now, config.intermediateTtlMs));
    if (!isSignedBy(cert, rootChain[0] ?? '')) throw invalid("Vault's root has changed meanwhile: try again");
    const { imported_issuers: imported } = await this.#call('intermediate', 'intermediate/set-signed', {
      certificate: cert,
    });
    return create(VaultIssuerSchema, {
      settings: this.settings,
      id: imported[0],
      rootId,
      cert,
      chain: rootChain.slice(0, -1),
    });
  }

  /** It has no common name. Under a company's root, some clients would take a service's name there for a host's. */
  async signLeaf({ id, cert }: VaultIssuer, subject: Subject, csr: string): Promise<string> {
    const { dnsNames = [], addresses = [], uris = [], now, lifetimeMs } = subject;
    const { certificate } = await this.#call('intermediate', `${id && `issuer/${id}/`}sign/${ROLE}`, {
      csr,
      alt_names: dnsNames.join(),
      ip_sans: addresses.join(),
      uri_sans: uris.join(),
      ttl: ttlOf(within(cert, now, lifetimeMs)),
    });
    return onlyCertificate(certificate);
  }

  /** Has the root engine sign another authority's request. */
  async signAuthority(rootId: string, csr: string, lifetimeMs: number): Promise<string> {
    const request = {
      csr,
      issuer_ref: rootId || undefined,
      use_csr_values: true,
      max_path_length: 0,
      exclude_cn_from_sans: true,
      ttl: ttlOf(lifetimeMs),
    };
    return onlyCertificate((await this.#call('root', 'root/sign-intermediate', request)).certificate);
  }

  /** Has the root engine sign another root. The token needs "sudo" on this path. */
  async crossSign(rootId: string, certificate: string): Promise<string> {
    return onlyCertificate(
      (await this.#call('root', 'root/sign-self-issued', { certificate, issuer_ref: rootId || undefined })).certificate,
    );
  }

  /** Resolves to the token's new lifetime in milliseconds, or to 0 if there is no token that can be renewed. */
  async renewToken(): Promise<number> {
    if (!this.settings.token || !(await this.#client.call('auth/token/lookup-self')).data.renewable) return 0;
    return 1000 * (await this.#client.call('auth/token/renew-self', {})).auth.lease_duration;
  }

  /** Resolves to the longest lifetime that the engine gives. Vault shortens a longer one without an error. */
  async #mount(engine: Engine, longestMs: number): Promise<number> {
    const [path, namespace] = [`sys/mounts/${this.settings[`${engine}Path`]}`, this.settings[`${engine}Namespace`]];
    const isMounted = (): Promise<Answer | undefined> =>
      this.#client.call(path, undefined, namespace).catch(unlessAbsent);
    const found = await isMounted();
    if (found) return 1000 * found.data.config.max_lease_ttl || VAULT_DEFAULT_TTL_MS;
    const mount = {
      type: 'pki',
      description: `The ${engine} CA of a Praetor mesh`,
      config: { max_lease_ttl: ttlOf(longestMs) },
    };
    // Another server may have got there first.
    await this.#client
      .call(path, mount, namespace)
      .catch(async (error: unknown) => (await isMounted()) || Promise.reject(error));
    return longestMs;
  }

  async #tune(engine: Engine, longestMs: number): Promise<void> {
    const path = `sys/mounts/${this.settings[`${engine}Path`]}/tune`;
    await this.#client
      .call(path, { max_lease_ttl: ttlOf(longestMs) }, this.settings[`${engine}Namespace`])
      .catch((error: unknown) => {
        throw invalid(
          `the ${engine} engine needs a max_lease_ttl of ${formatDuration(longestMs)}, and could not be tuned: ${messageOf(error)}`,
        );
      });
  }

  async #certificates(path: string): Promise<string[]> {
    return certificatesInPem((await this.#call('root', path).catch(unlessAbsent))?.certificate ?? '');
  }

  async #call(engine: Engine, path: string, body?: Json): Promise<Answer['data']> {
    return (
      await this.#client.call(`${this.settings[`${engine}Path`]}/${path}`, body, this.settings[`${engine}Namespace`])
    ).data;
  }
}

/** Vault answers 400 for an engine that is not mounted, and for one that has no issuer. */
function unlessAbsent(error: unknown): undefined {
  if (!(error instanceof VaultError && [400, 404].includes(error.status))) throw error;
}

/** A lifetime that ends before the issuer's. */
export function within(issuer: string | undefined, now: Date, lifetimeMs: number): number {
  return issuer ? Math.min(lifetimeMs, timeAtShare(issuer, 1) - now.getTime() - MARGIN_MS) : lifetimeMs;
}

function ttlOf(ms: number): string {
  if (ms < 1000) throw invalid('the issuing certificate in Vault has expired');
  return `${Math.floor(ms / 1000)}s`;
}

function keyOf({ keyType, keyBits }: Config): Record<string, Json> {
  return { key_type: keyType, key_bits: keyBits };
}

function onlyCertificate(text: string): string {
  const [cert] = certificatesInPem(text);
  if (!cert) throw invalid('Vault answered without a certificate');
  return cert;
}
