import { hasCode } from '../lib/errors.js';
import { sleep, systemClock } from '../lib/time/clock.js';

const LONGEST_PAUSE_MS = 250;

/**
 * Runs `attempt` again while it fails with a version conflict, up to 20 times by default. It must read the resource
 * itself each time, and write with the version that it has read.
 */
export async function retryOnConflict<T>(
  attempt: () => Promise<T>,
  {
    attempts = 20,
    signal = new AbortController().signal,
  }: { readonly attempts?: number; readonly signal?: AbortSignal } = {},
): Promise<T> {
  for (let tried = 1; ; tried++) {
    signal.throwIfAborted();
    try {
      return await attempt();
    } catch (error) {
      if (!hasCode(error, 'aborted') || tried >= attempts) throw error;
    }
    // The pause is random, so that writers who have collided do not do so again.
    await sleep(systemClock, Math.random() * Math.min(LONGEST_PAUSE_MS, 2 ** tried), signal);
  }
}
