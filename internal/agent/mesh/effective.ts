import type { Service } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { sleep, systemClock } from '../../lib/clock.js';
import { hasCode } from '../../lib/errors.js';
import { defaultsWanted, readDefaults, withDefaults } from '../../modules/mesh/index.js';
import type { Call } from '../../resource/access.js';
import type { Host } from '../host.js';
import type { OwnService } from '../local/local-state.js';
import { tolerant } from './tolerant.js';

const RETRY_MS = 1000;

/** One of the agent's services with the config entries worked in, and a way to wait until those may have changed. */
export async function effectiveService(
  { config, core, antiEntropy, ground }: Host,
  { current, namespace, token }: OwnService,
  given: Call,
): Promise<{ service: Service; changed(signal: AbortSignal): Promise<unknown> }> {
  const pause = (ms: number) => (signal: AbortSignal) => sleep(systemClock, ms, signal);
  if (current.kind === '' || !config.mesh.mergesDefaults)
    return { service: current, changed: pause(Number.POSITIVE_INFINITY) };
  // The caller may read the proxy, but perhaps not its service. Whoever registered it may.
  const caller = { token: token || ground.tokens.for('default') || given.caller.token, system: false };
  const call = { ...tolerant(given), cachedMs: undefined, caller, namespace };
  const wanted = defaultsWanted(current, namespace);
  const isBearable = (error: unknown): boolean => hasCode(error, 'unavailable') || hasCode(error, 'permission_denied');
  const answer = antiEntropy.isCutOff
    ? undefined
    : await core.backing
        .ask(readDefaults, wanted, call)
        .catch((error: unknown) => (isBearable(error) ? undefined : Promise.reject(error)));
  if (!answer) return { service: current, changed: pause(RETRY_MS) };
  return {
    service: withDefaults(current, namespace, answer.value),
    changed: (signal) =>
      core.backing
        .ask(readDefaults, wanted, call, { index: answer.index, signal })
        .catch(() => pause(RETRY_MS)(signal)),
  };
}
