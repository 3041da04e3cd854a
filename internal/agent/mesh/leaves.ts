import { X509Certificate } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { failureLogger } from '../../lib/async/repeat.js';
import { hasCode } from '../../lib/errors.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { type Clock, race, sleep, systemClock } from '../../lib/time/clock.js';
import { newKeyPair } from '../../lib/tls/key-pair.js';
import { readTrust, signLeaf, withCsrIfNeeded } from '../../modules/ca/index.js';
import type { Subject } from '../../modules/mesh/index.js';
import type { Call } from '../../resource/access.js';
import type { Servers } from '../../resource/servers.js';
import { LOOK_EVERY_MS, renewalTime } from '../tls/renewal.js';
import { tolerant } from './tolerant.js';

const MOST_LEAVES = 4096;
const RETRY_MS = 2000;

interface Leaf {
  /** In PEM, with the chain that leads to a root. */
  readonly cert: string;
  readonly key: string;
  /** It rises with each renewal, also across restarts. */
  readonly index: number;
}

interface LeafSubject extends Subject {
  readonly dnsNames: readonly string[];
}

interface Kept extends Leaf {
  readonly signer: string;
  readonly expiresAt: number;
  readonly renewAt: number;
}

/**
 * The leaf certificates of services. Their private keys never leave the agent. Each is renewed after 60 to 80% of its
 * lifetime, and after a root rotation. All callers share them, so every caller must be authorized first.
 */
export class Leaves {
  readonly #kept = new LRUCache<string, Kept>({ max: MOST_LEAVES });
  readonly #signing = new Map<string, Promise<Kept>>();
  readonly #logFailure: (error: unknown) => void;

  constructor(
    private readonly servers: Servers,
    private readonly clock: Clock,
    log: Logger,
  ) {
    this.#logFailure = failureLogger(log, 'warn', "a service's certificate could not be renewed yet");
  }

  /** The first certificate whose index differs from this one, or the current one once the signal aborts. */
  async next(subject: LeafSubject, call: Call, index: number, signal: AbortSignal): Promise<Leaf> {
    const anyone = tolerant({ ...call, namespace: '' });
    for (;;) {
      const trust = await this.servers.ask(readTrust, {}, anyone);
      const leaf = await this.#current(subject, call, trust.value.signer);
      if (leaf.index !== index || signal.aborted) return leaf;
      const left = leaf.signer === trust.value.signer ? leaf.renewAt - this.clock.now().getTime() : 0;
      const pause = (waiting: AbortSignal): Promise<void> => sleep(systemClock, RETRY_MS, waiting);
      await race(
        signal,
        (waiting) => (left > 0 ? sleep(this.clock, Math.min(left, LOOK_EVERY_MS), waiting) : pause(waiting)),
        (waiting) =>
          this.servers.ask(readTrust, {}, anyone, { index: trust.index, signal: waiting }).catch(() => pause(waiting)),
      );
    }
  }

  async #current(subject: LeafSubject, call: Call, signer: string): Promise<Kept> {
    const id = JSON.stringify([subject.namespace, subject.name, subject.dnsNames]);
    const [known, now] = [this.#kept.get(id), this.clock.now().getTime()];
    if (known && known.signer === signer && now < known.renewAt) return known;
    // Signing is shared only among callers with the same token, so that one caller's ACL error does not fail another.
    const turn = JSON.stringify([id, call.caller.token]);
    const signing = this.#signing.get(turn) ?? this.#sign(id, subject, call).finally(() => this.#signing.delete(turn));
    this.#signing.set(turn, signing);
    return await signing.catch((error: unknown) => {
      if (!known || now >= known.expiresAt || hasCode(error, 'permission_denied')) throw error;
      this.#logFailure(error);
      return known;
    });
  }

  async #sign(id: string, { namespace, name, dnsNames }: LeafSubject, { caller }: Call): Promise<Kept> {
    const { publicKey, key } = newKeyPair();
    const request = { service: name, publicKey, dnsNames: [...dnsNames] };
    const { cert, signer } = await withCsrIfNeeded(key, (csr) =>
      this.servers.perform(signLeaf, { ...request, csr }, { caller, namespace, consistency: 'stale' }),
    );
    const now = this.clock.now().getTime();
    const expiresAt = Date.parse(new X509Certificate(cert).validTo);
    const known = this.#kept.get(id);
    // The signer's copy of the roots may be ahead of this agent's, or behind it, for a moment.
    if (known?.signer === signer && now < known.renewAt) return known;
    const renewAt = renewalTime(now, expiresAt - now);
    const leaf = { cert, key, signer, expiresAt, renewAt, index: Math.max(now, (known?.index ?? 0) + 1) };
    this.#kept.set(id, leaf);
    return leaf;
  }
}
