import { setMaxListeners } from 'node:events';
import { failureLogger } from '../../lib/async/repeat.js';
import { KubernetesApi } from '../../lib/kubernetes/api.js';
import { findCluster } from '../../lib/kubernetes/kubeconfig.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { Exit } from '../command.js';
import { type FlagValues, flag } from '../flags.js';

const RETRY_MS = 1000;

export const clusterFlags = {
  kubeconfig: flag.string('FILE', "The kubeconfig (default: KUBECONFIG, ~/.kube/config, or the pod's service account)"),
  context: flag.string('NAME', 'Its context (default: the current one)'),
};

/** `namespace` is that of the context, or of the pod. */
export async function connectToKubernetes(
  { kubeconfig, context }: FlagValues<typeof clusterFlags>,
  signal: AbortSignal,
): Promise<{ api: KubernetesApi; namespace: string }> {
  const cluster = await findCluster({ path: kubeconfig, context });
  setMaxListeners(0, signal);
  return { api: new KubernetesApi(cluster, signal), namespace: cluster.namespace };
}

/** Pods start in any order, and one that exits is restarted only after minutes. So these commands wait, and say why. */
export async function patiently<T>(log: Logger, signal: AbortSignal, attempt: () => Promise<T>): Promise<T> {
  const logFailure = failureLogger(log, 'warn', 'it cannot go on yet, and will try again');
  while (!signal.aborted) {
    try {
      return await attempt();
    } catch (error) {
      if (!signal.aborted) logFailure(error);
    }
    await sleep(systemClock, RETRY_MS, signal);
  }
  throw new Exit(1);
}
