import type { Account } from '../lib/telemetry/account.js';
import type { Consistency } from '../storage/backend.js';

/** Who is calling. */
export interface Caller {
  /** The ACL token's secret. Empty for an anonymous caller. */
  readonly token: string;
  /** True for the server itself, in a controller or a reaction. The system passes every ACL check and sees secrets. */
  readonly system: boolean;
}

export const SYSTEM: Caller = { token: '', system: true };

/** The caller and options of a command or query, whichever listener it came through. */
export interface Call {
  readonly caller: Caller;
  /** Empty if the caller named none. */
  readonly namespace: string;
  readonly consistency: Consistency;
  /** Set by controllers on the leader. The command is not forwarded: it commits while this server leads, or fails. */
  readonly leaderOnly?: boolean;
  /** A client agent may answer the query from its cache, if the cached answer is no older than this. */
  readonly cachedMs?: number | undefined;
  /** A stale read is sent to the leader if the server has had no contact with the leader for this long. */
  readonly maxStaleMs?: number | undefined;
  /** The remote datacenter that should serve the call. */
  readonly datacenter?: string | undefined;
  /** True for an agent's own background requests, which are exempt from rate limits and from the backlog. */
  readonly isBackground?: boolean | undefined;
  /** What the time for its commands and queries is charged to. */
  readonly account?: Account | undefined;
}

export const SYSTEM_CALL: Call = { caller: SYSTEM, namespace: '', consistency: 'default' };

/** Something that a caller may or may not do. */
export interface Permission {
  /** A kind of ACL rule, such as "key". For a type with no `authorize` hook, the type's ID. */
  readonly kind: string;
  /** Empty if the subject is not in a namespace. */
  readonly namespace: string;
  readonly name: string;
  readonly access: 'read' | 'list' | 'write';
  /** If true, the permission is required for every name that has `name` as a prefix. */
  readonly subtree?: boolean;
  /** The value that is about to be written to a key, so that a rule's condition can check it. */
  readonly content?: { readonly value: Uint8Array; readonly flags: bigint } | undefined;
}

/** One caller's permissions. */
export interface Authorizer {
  /** The token's accessor ID, which identifies the caller in the audit log. It is not a secret. */
  readonly accessor?: string | undefined;
  /** The namespace of the caller's requests, if they name none. */
  readonly namespace?: string | undefined;
  /** The token is valid in this datacenter only. A request that is forwarded to another goes without it. */
  readonly isLocal?: boolean | undefined;
  allows(permission: Permission): boolean;
  /**
   * Whether the caller may write the status of the resource that the permission names. Undefined, or no such function,
   * means that it may if it may write the resource.
   */
  statusAccess?(permission: Permission): boolean | undefined;
}
