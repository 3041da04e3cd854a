import type { Call } from '../resource/access.js';

/** As in Consul, a caller with no token is not told that results were filtered. */
export function filteredHeader(isFiltered: boolean, { caller: { token } }: Call): string[] {
  return isFiltered && token !== '' && token !== 'anonymous' ? ['X-Consul-Results-Filtered-By-ACLs', 'true'] : [];
}

/**
 * A client agent sends this value back as ?access-index, so that its cache misses no change of the caller's
 * permissions.
 */
export const ACCESS_INDEX_HEADER = 'x-praetor-access-index';

/** The headers of the answer to a request with ?cached. */
export function cacheHeaders(isHit: boolean, ageSeconds = 0): string[] {
  return isHit ? ['X-Cache', 'HIT', 'Age', String(ageSeconds)] : ['X-Cache', 'MISS'];
}
