import { scope } from './address.js';
import { type Live, useLive } from './live.js';

export interface OwnToken {
  readonly AccessorID: string;
  readonly Description?: string;
  readonly Namespace?: string;
  readonly ExpirationTime?: string;
}

/** It fails with 401 if the ACLs are off, and with 403 if the token has expired or was deleted. */
export function useOwnToken(): Live<OwnToken> {
  return useLive<OwnToken>('/v1/acl/token/self', { dc: undefined, ns: undefined });
}

export function nameOfToken({ Description, AccessorID = '' }: Partial<OwnToken>): string {
  return Description || AccessorID.slice(0, 8);
}

/** The namespace that the page is about. */
export function useNamespace(): string {
  const own = useOwnToken().answer?.value?.Namespace;
  return scope().ns || own || 'default';
}
