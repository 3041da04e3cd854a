// An identity on its way to the leader. Either server may be of 0.1.0, which has every attribute, empty if need be.
import type { Identity } from './kind.js';

export function encodeIdentity(given: Identity, blank: Identity): { identity: Identity; emptyClaims: string[] } {
  const groups = Object.entries(given);
  return {
    identity: Object.fromEntries(groups.map(([group, fields]) => [group, { ...blank[group], ...fields }])),
    emptyClaims: groups.flatMap(([group, fields]) =>
      Object.entries(fields).flatMap(([name, { length }]) => (length === 0 ? `${group}.${name}` : [])),
    ),
  };
}

export function decodeIdentity(identity: Identity, emptyClaims: readonly string[]): Identity {
  const groups = Object.entries(identity).map(([group, fields]) => {
    const present = Object.entries(fields).filter(
      ([name, { length }]) => length > 0 || emptyClaims.includes(`${group}.${name}`),
    );
    return [group, Object.fromEntries(present)];
  });
  return Object.fromEntries(groups);
}
