import { timestampNow } from '@bufbuild/protobuf/wkt';
import type { ControllerReport, Lease as LeaseData } from '../../gen/praetor/core/v1/controllers_pb.js';
import { failureLogger } from '../lib/async/repeat.js';
import { hasCode } from '../lib/errors.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { sleep, systemClock } from '../lib/time/clock.js';
import { Lease } from '../modules/controllers/index.js';
import type { Client } from '../resource/client.js';
import type { Resource, ResourceId } from '../storage/resource.js';

/** The holder stops by itself once this fraction of the lease has passed without a renewal. */
const MARGIN = 0.8;
const LONGEST_POLL_MS = 1000;

interface Candidacy {
  readonly client: Client;
  readonly name: string;
  /** An ID that is unique to this replica. */
  readonly holder: string;
  readonly ttlMs: number;
  readonly log: Logger;
  report(): ControllerReport | undefined;
  /** Called for each term. Every write of that term must be fenced by this ID. */
  lead(fence: ResourceId, term: AbortSignal): void;
}

/**
 * Competes for a lease until the signal aborts, and then releases it. The timeouts only decide who tries to lead.
 * Safety comes from fencing: a former holder's writes fail because its lease's uid no longer exists.
 */
export async function campaign(candidacy: Candidacy, signal: AbortSignal): Promise<void> {
  const { client, name, ttlMs, log } = candidacy;
  const logFailure = failureLogger(log, 'warn', 'the lease cannot be read or written');
  let seen = { version: 0, at: 0 };
  while (!signal.aborted) {
    try {
      const lease = await client.read(Lease, name);
      if (lease && lease.version !== seen.version) seen = { version: lease.version, at: performance.now() };
      if (!lease || lease.data.holder === candidacy.holder || performance.now() - seen.at > lease.data.ttlMs)
        await serve(candidacy, lease, logFailure, signal);
    } catch (error) {
      if (!hasCode(error, 'aborted') && !signal.aborted) logFailure(error);
    }
    await sleep(systemClock, Math.min(LONGEST_POLL_MS, ttlMs / 10), signal);
  }
}

async function serve(
  candidacy: Candidacy,
  old: Resource | undefined,
  logFailure: (error: unknown) => void,
  signal: AbortSignal,
): Promise<void> {
  const { client, name, holder, ttlMs, log } = candidacy;
  const dataNow = (): Omit<LeaseData, '$typeName'> => ({
    holder,
    ttlMs,
    renewed: timestampNow(),
    report: candidacy.report(),
  });
  const start = performance.now();
  await client.transact((operations) => {
    if (old) operations.delete(Lease, { name, version: old.version });
    operations.write(Lease, { name, version: 0, data: dataNow() });
  });
  const lease = await client.read(Lease, name);
  if (lease?.data.holder !== holder) return;
  const term = new AbortController();
  const end = (): void => term.abort();
  const endAfter = (since: number): (() => void) => systemClock.after(since + ttlMs * MARGIN - performance.now(), end);
  let cancel = endAfter(start);
  signal.addEventListener('abort', end, { signal: term.signal });
  if (signal.aborted) end();
  else candidacy.lead(lease.id, term.signal);
  log.info({ holder }, 'this replica leads');
  for (;;) {
    await sleep(systemClock, ttlMs / 5, term.signal);
    if (term.signal.aborted) break;
    const since = performance.now();
    try {
      // After a renewal whose answer was lost, the version is not known.
      const current = await client.read(Lease, lease.id);
      if (!current) break;
      await client.write(Lease, { ...current.id, version: current.version, data: dataNow() });
      cancel();
      cancel = endAfter(since);
    } catch (error) {
      logFailure(error);
    }
  }
  cancel();
  end();
  log.info({ holder }, 'this replica no longer leads');
  if (signal.aborted) await client.delete(Lease, lease.id);
}
