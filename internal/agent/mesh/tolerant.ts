import type { Call } from '../../resource/access.js';

/** Makes a call work during an outage: any server may answer it, and a client agent may use its cache. */
export function tolerant(call: Call): Call {
  return { ...call, consistency: 'stale', cachedMs: Number.POSITIVE_INFINITY, datacenter: undefined };
}
