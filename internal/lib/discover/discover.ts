import { messageOf, PraetorError, shortened, systemCodeOf } from '../errors.js';
import { withDeadline } from '../time/clock.js';
import { type CloudQuery, parseCloudQuery } from './query.js';

const TIMEOUT_MS = 60_000;

/** The addresses of the machines that a query of cloud auto-join finds. It rejects if there are none. */
export async function discover(text: string, lifetime: AbortSignal): Promise<string[]> {
  const query = parseCloudQuery(text);
  const failure = (reason: string): PraetorError =>
    new PraetorError('unavailable', `cloud auto-join with provider=${query.provider}: ${reason}`);
  const found = await withDeadline(TIMEOUT_MS, lifetime, (signal) =>
    addressesFor(query, signal).catch((error: unknown) => {
      if (systemCodeOf(error)?.endsWith('MODULE_NOT_FOUND'))
        throw failure("it needs that cloud's SDK: install Praetor with its optional dependencies");
      throw failure(signal.aborted ? 'the cloud did not answer in time' : shortened(messageOf(error), 1000));
    }),
  );
  if (found.length === 0) throw failure('no machine matches');
  return [...new Set(found)];
}

async function addressesFor(query: CloudQuery, signal: AbortSignal): Promise<string[]> {
  if (query.provider === 'aws') return await (await import('./aws.js')).discoverOnAws(query, signal);
  if (query.provider === 'gce') return await (await import('./gce.js')).discoverOnGce(query, signal);
  if (query.provider === 'k8s') return await (await import('./kubernetes.js')).discoverOnKubernetes(query, signal);
  return await (await import('./azure.js')).discoverOnAzure(query, signal);
}
