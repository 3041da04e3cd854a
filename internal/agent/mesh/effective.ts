import { LRUCache } from 'lru-cache';
import type { Service } from '../../../gen/praetor/catalog/v1/service_pb.js';
import type { Defaults } from '../../../gen/praetor/mesh/v1/calls_pb.js';
import { hasCode, messageOf, PraetorError } from '../../lib/errors.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { defaultsWanted, readDefaults, withDefaults } from '../../modules/mesh/index.js';
import type { Call } from '../../resource/access.js';
import type { Host } from '../host.js';
import type { OwnService } from '../local/local-state.js';
import { tolerant } from './tolerant.js';

const MOST_PROXIES = 4096;
const RETRY_MS = 1000;

interface Effective {
  readonly service: Service;
  /** Waits until the entries may have changed. */
  changed(signal: AbortSignal): Promise<unknown>;
}

/**
 * The agent's services, merged with their config entries. During an outage the entries that were last read are used.
 */
export class EffectiveServices {
  readonly #known = new LRUCache<string, Defaults>({ max: MOST_PROXIES });

  constructor(private readonly host: Host) {}

  /** It rejects if a proxy's entries have never been read: without them, it would listen in the wrong places. */
  async exact(own: OwnService, call: Call): Promise<Effective> {
    const { config, antiEntropy } = this.host;
    if (own.current.kind === '' || !config.mesh.mergesDefaults)
      return { service: own.current, changed: pause(Number.POSITIVE_INFINITY) };
    try {
      return (antiEntropy.isCutOff && this.#lastKnown(own)) || (await this.#read(own, call));
    } catch (cause) {
      if (!isUnreadable(cause)) throw cause;
      const known = this.#lastKnown(own);
      if (known) return known;
      if (hasCode(cause, 'permission_denied')) throw cause;
      throw new PraetorError('unavailable', `the proxy's defaults cannot be read yet: ${messageOf(cause)}`, { cause });
    }
  }

  /** For a list, which one proxy must not fail: it is then shown as it was registered. */
  async listed(own: OwnService, call: Call): Promise<Service> {
    const effective = this.host.antiEntropy.isCutOff
      ? this.#lastKnown(own)
      : await this.exact(own, call).catch((error: unknown) =>
          isUnreadable(error) ? undefined : Promise.reject(error),
        );
    return effective?.service ?? own.current;
  }

  async #read(own: OwnService, given: Call): Promise<Effective> {
    const { role, deps } = this.host;
    const { current, namespace } = own;
    const wanted = defaultsWanted(current, namespace);
    const readAs = async (token: string): Promise<Effective> => {
      const call = { ...tolerant(given), cachedMs: undefined, caller: { token, system: false }, namespace };
      const { value, index } = await role.servers.ask(readDefaults, wanted, call);
      this.#known.set(keyOf(own), value);
      return {
        service: withDefaults(current, namespace, value),
        changed: (signal) =>
          role.servers.ask(readDefaults, wanted, call, { index, signal }).catch(() => pause(RETRY_MS)(signal)),
      };
    };
    // The caller may be allowed to read the proxy but not its service. So this tries the token that registered the
    // proxy.
    return await readAs(own.token || deps.tokens.for('default') || given.caller.token).catch((error: unknown) =>
      hasCode(error, 'permission_denied') ? readAs(given.caller.token) : Promise.reject(error),
    );
  }

  #lastKnown(own: OwnService): Effective | undefined {
    const defaults = this.#known.get(keyOf(own));
    return defaults && { service: withDefaults(own.current, own.namespace, defaults), changed: pause(RETRY_MS) };
  }
}

function isUnreadable(error: unknown): boolean {
  return hasCode(error, 'unavailable') || hasCode(error, 'permission_denied');
}

/** Defaults are for a service and its upstreams, so they also fit a proxy that is registered again. */
function keyOf({ current, namespace }: OwnService): string {
  return JSON.stringify(defaultsWanted(current, namespace));
}

function pause(ms: number): Effective['changed'] {
  return (signal) => sleep(systemClock, ms, signal);
}
