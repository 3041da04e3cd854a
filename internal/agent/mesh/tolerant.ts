import type { Call } from '../../resource/access.js';

/** A call for what must go on through an outage: any server answers, or a client agent from its copy. */
export function tolerant(call: Call): Call {
  return { ...call, consistency: 'stale', cachedMs: Number.POSITIVE_INFINITY, datacenter: undefined };
}
