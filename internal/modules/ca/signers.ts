// Signs with a root, whether its key is in the state or in Vault.
import { LRUCache } from 'lru-cache';
import type { Root, Vault, VaultIssuer } from '../../../gen/praetor/ca/v1/ca_pb.js';
import { PraetorError } from '../../../sdk/authoring.js';
import { Serial } from '../../lib/async/serial.js';
import { hasCode, invalid } from '../../lib/errors.js';
import { isSignedBy } from '../../lib/tls/chain.js';
import type { Subject } from '../../lib/tls/x509.js';
import { VaultPki, within } from './vault/pki.js';

type Validity = Pick<Subject, 'now' | 'lifetimeMs'>;

/** Each method resolves to the new certificate, and then those between it and the root. */
export class Signers {
  /** Held while a root is made, so that a server does not set up Vault's engines twice at once. */
  readonly turns = new Serial();
  /** They are kept for their logins. */
  readonly #engines = new LRUCache<string, VaultPki>({ max: 4 });

  /** `ownVault` replaces the stored settings. A secondary datacenter has no other way to change its token. */
  constructor(private readonly ownVault: Vault | undefined) {}

  pki(settings: Vault): VaultPki {
    const key = JSON.stringify(settings);
    const pki = this.#engines.get(key) ?? new VaultPki(settings);
    this.#engines.set(key, pki);
    return pki;
  }

  pkiOf({ settings }: VaultIssuer): VaultPki {
    if (!settings) throw new Error('the root has no settings for Vault');
    const { rootPath, intermediatePath } = settings;
    return this.pki(this.ownVault ? { ...this.ownVault, rootPath, intermediatePath } : settings);
  }

  async leaf(root: Root, subject: Subject, { publicKey, csr }: { publicKey: string; csr: string }): Promise<string[]> {
    const { vault } = root;
    if (!vault) return [await (await import('../../lib/tls/x509.js')).issue(root, subject, { publicKey })];
    return [await this.pkiOf(vault).signLeaf(vault, subject, required(csr)), vault.cert, ...vault.chain];
  }

  /** Signs another root, so that what it issues leads to this root too. */
  async crossSign(root: Root, cert: string, validity: Validity): Promise<string[]> {
    const { vault } = root;
    if (!vault) return [await (await import('../../lib/tls/x509.js')).crossSign(root, cert, validity)];
    const link = await this.pkiOf(vault).crossSign(vault.rootId, cert);
    if (!isSignedBy(link, vault.chain[0] ?? root.cert))
      throw invalid('Vault has signed with another root than the active one');
    return [link, ...vault.chain];
  }

  /** The same for a secondary datacenter's root. With its request, Vault needs no more than the usual permissions. */
  async delegate(root: Root, cert: string, csr: string, validity: Validity): Promise<string[]> {
    const { vault } = root;
    if (cert === root.cert) return [];
    if (!vault || !csr) return await this.crossSign(root, cert, validity);
    const lifetimeMs = within(vault.chain[0] ?? root.cert, validity.now, validity.lifetimeMs);
    return [await this.pkiOf(vault).signAuthority(vault.rootId, csr, lifetimeMs), ...vault.chain];
  }
}

function required(csr: string): string {
  if (csr) return csr;
  throw new PraetorError(
    'failed_precondition',
    'Vault needs a certificate signing request: upgrade the agent that asks',
  );
}

/**
 * Asks for a certificate with only the public key, and again with a signing request if the authority needs one. Most do
 * not, and the library that makes one is large.
 */
export async function withCsrIfNeeded<T>(key: string, ask: (csr: string) => Promise<T>): Promise<T> {
  try {
    return await ask('');
  } catch (error) {
    if (!hasCode(error, 'failed_precondition')) throw error;
    return await ask(await (await import('../../lib/tls/x509.js')).signingRequest(key));
  }
}
