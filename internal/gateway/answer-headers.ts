import type { Call } from '../resource/access.js';

/** A caller with no token is not told that there is more than it may see. */
export function filteredHeader(isFiltered: boolean, { caller: { token } }: Call): string[] {
  return isFiltered && token !== '' && token !== 'anonymous' ? ['X-Consul-Results-Filtered-By-ACLs', 'true'] : [];
}

/** A client agent sends it back as ?access-index, so that its copy misses no change of the caller's permissions. */
export const ACCESS_INDEX_HEADER = 'x-praetor-access-index';

/** What a request with ?cached is told. */
export function cacheHeaders(isHit: boolean, ageSeconds = 0): string[] {
  return isHit ? ['X-Cache', 'HIT', 'Age', String(ageSeconds)] : ['X-Cache', 'MISS'];
}
