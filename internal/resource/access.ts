import type { Consistency } from '../storage/backend.js';

/** Who is calling. */
export interface Caller {
  /** The ACL token's secret. Empty for an anonymous caller. */
  readonly token: string;
  /** The server itself, in a controller or a reaction. It may do anything, and sees secrets. */
  readonly system: boolean;
}

export const SYSTEM: Caller = { token: '', system: true };

/** What every command and query is given, whichever endpoint it came through. */
export interface Call {
  readonly caller: Caller;
  /** Empty if the caller named none. */
  readonly namespace: string;
  readonly consistency: Consistency;
  /** From a leader's controller: its command commits under this server's leadership, or not at all. */
  readonly leaderOnly?: boolean;
  /** A client agent may answer the query from a copy that it keeps up to date, if that is no older than this. */
  readonly cachedMs?: number | undefined;
  /** A stale read goes to the leader after all if its server has not heard from that for this long. */
  readonly maxStaleMs?: number | undefined;
  /** It is for the servers of this other datacenter. */
  readonly datacenter?: string | undefined;
  /** An agent's own work, which no limit holds up. */
  readonly isUpkeep?: boolean | undefined;
}

export const SYSTEM_CALL: Call = { caller: SYSTEM, namespace: '', consistency: 'default' };

/** Something that a caller may or may not do. */
export interface Permission {
  /** A kind of ACL rule, such as "key". For a type with no `authorize` hook, the type's ID. */
  readonly kind: string;
  /** Empty for what is in no namespace. */
  readonly namespace: string;
  readonly name: string;
  readonly access: 'read' | 'list' | 'write';
  /** It is asked of every name that starts with this one. */
  readonly subtree?: boolean;
  /** What is about to be stored under a key, for a rule's condition to judge. */
  readonly content?: { readonly value: Uint8Array; readonly flags: bigint } | undefined;
}

/** One caller's permissions. */
export interface Authorizer {
  /** What the audit log calls the caller. It is no secret. */
  readonly accessor?: string | undefined;
  /** Where the caller's requests go if they name no namespace. */
  readonly namespace?: string | undefined;
  /** The token is valid in this datacenter only. A request that is forwarded to another goes without it. */
  readonly isLocal?: boolean | undefined;
  allows(permission: Permission): boolean;
}
