// Keeping a session, and noticing when a lock can no longer be relied on.

import { messageOf } from '../../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../../lib/http/http-api.js';
import { sleep, systemClock, withDeadline } from '../../lib/time/clock.js';
import type { Claim } from './claims.js';

export const SESSION_TTL_MS = 15_000;
const RETRY_MS = 1000;

/** Renews a session until the signal aborts. Rejects once the session has ended, or has gone unrenewed for its TTL. */
export async function keepRenewed(api: HttpApi, session: string, signal: AbortSignal): Promise<void> {
  let renewedAt = performance.now();
  for (let pauseMs = SESSION_TTL_MS / 3; ; ) {
    await sleep(systemClock, pauseMs, signal);
    if (signal.aborted) return;
    const start = performance.now();
    try {
      const leftMs = Math.max(RETRY_MS, renewedAt + SESSION_TTL_MS - start);
      await withDeadline(leftMs, signal, (deadline) =>
        api.call('PUT', `/v1/session/renew/${session}`, {}, undefined, deadline),
      );
      [renewedAt, pauseMs] = [start, SESSION_TTL_MS / 3];
    } catch (error) {
      const isOver =
        (error instanceof HttpStatusError && error.status === 404) || performance.now() > renewedAt + SESSION_TTL_MS;
      if (isOver && !signal.aborted) throw new Error(`its session could not be renewed: ${messageOf(error)}`);
      pauseMs = RETRY_MS;
    }
  }
}

/** Resolves when the signal aborts, and rejects as soon as the claim is not known to be held. */
export async function monitorClaim(claim: Claim, retries: number, signal: AbortSignal): Promise<void> {
  for (let index = 0n, failures = 0; !signal.aborted; ) {
    const seen = await claim.observe(index, signal).catch((error: unknown) => {
      // An HTTP error is retried. If the agent does not answer at all, its node's check is about to fail and end the
      // session.
      if (!signal.aborted && (!(error instanceof HttpStatusError) || ++failures > retries)) throw error;
    });
    if (seen && !seen.isHeld) throw new Error('it has been released or deleted, or its session has ended');
    if (seen) failures = 0;
    else await sleep(systemClock, RETRY_MS, signal);
    index = seen?.index ?? 0n;
  }
}
