import type { Trust } from '../../../gen/praetor/ca/v1/ca_pb.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { establish, readTrust } from '../../modules/ca/index.js';
import type { Call } from '../../resource/access.js';
import type { Answer } from '../../resource/queries/request.js';
import type { Servers, Wait } from '../../resource/servers.js';
import { tolerant } from './tolerant.js';

const RETRY_MS = 1000;

/** The roots once their index is above `wait.index`, or the last known roots once the wait ends. */
export async function nextRoots(servers: Servers, given: Call, wait: Wait): Promise<Answer<Trust>> {
  const call = tolerant({ ...given, namespace: '' });
  for (;;) {
    const known = await servers.ask(readTrust, {}, call);
    if (!known.value.trustDomain) {
      // The answer is used directly, because the agent's cache, and even a follower, may not have the new root yet.
      const value = await servers.perform(establish, {}, { ...call, cachedMs: undefined });
      const made = await servers.ask(readTrust, {}, { ...call, cachedMs: undefined });
      return made.value.trustDomain ? made : { ...made, value };
    }
    if (known.index > wait.index || wait.signal.aborted) return known;
    const next = await servers.ask(readTrust, {}, call, wait).catch(() => undefined);
    if (next?.value.trustDomain) return next;
    await sleep(systemClock, RETRY_MS, wait.signal);
  }
}
