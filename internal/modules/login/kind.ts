import { PraetorError } from '../../../sdk/authoring.js';
import type { JsonObject } from '../../lib/json/exact.js';

/**
 * Trusted attributes, such as value.team or list.groups, by their first word and then their second. One that is mapped
 * from a claim which the token lacks is left out.
 */
export type Identity = Record<string, Record<string, string | string[]>>;

/** An auth method of some type, with its Config read. */
export interface Verifier {
  /** The attributes that every identity has, each empty. */
  readonly blank: Identity;
  /** Absent if it takes no bearer token. */
  verify?(bearerToken: string, now: Date): Promise<Identity>;
  /** Where its own settings put an identity, if they say. */
  namespaceOf?(identity: Identity): string | undefined;
}

export interface MethodKind {
  /** The keys of its Config that only those who manage ACLs may see. */
  readonly secrets: readonly string[];
  /** Throws if the Config is invalid. It makes no network request. */
  open(config: JsonObject): Verifier;
}

export function refused(reason: string): PraetorError {
  return new PraetorError('permission_denied', `Permission denied: ${reason}`);
}
