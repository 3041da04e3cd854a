// What all ACL objects have in common.

import { type Authorizer, PraetorError, type ResourceKey, type View } from '../../../sdk/authoring.js';
import { invalid } from '../../lib/errors.js';
import { checkUuidName } from '../../lib/text/uuid.js';
import type { Primary } from '../replication/index.js';

export const HIDDEN = '<hidden>';

export interface AclConfig {
  readonly isEnabled: boolean;
  readonly datacenter: string;
  readonly defaultPolicy: 'allow' | 'deny';
  readonly downPolicy: string;
  /** Absent in the primary datacenter itself. */
  readonly primary: Primary | undefined;
  readonly replicatesTokens: boolean;
  /** Empty if there is none. */
  readonly initialManagement: string;
  /** Where the file acl-bootstrap-reset may be. */
  readonly dataDir: string | undefined;
}

/** The part of a type's definition that makes it an ACL object. */
export const aclObject = {
  group: 'acl',
  version: 'v1',
  scope: 'namespace',
  allowsFinalizers: false,
  authorizeFirst: true,
  validateName: checkUuidName,
  authorize: ({ key, access }: { key: ResourceKey; access: 'read' | 'write' }, authorizer: Authorizer): boolean =>
    authorizer.allows({ kind: 'acl', namespace: key.namespace, name: '', access }),
} as const;

/** A list of all namespaces is filtered instead. */
export function demandAcl(view: View, access: 'read' | 'write'): void {
  if (view.namespace !== '*') view.demand({ kind: 'acl', namespace: view.namespace, name: '', access });
}

export function maySeeSecrets(authorizer: Authorizer, { namespace }: ResourceKey): boolean {
  return authorizer.allows({ kind: 'acl', namespace, name: '', access: 'write' });
}

/** Consul's clients match on this exact message. */
export function aclNotFound(): PraetorError {
  return new PraetorError('permission_denied', 'ACL not found');
}

export function isReserved(id: string): boolean {
  return id.startsWith('00000000-0000-0000-0000-0000000000');
}

export function checkObjectName(name: string, longest = 128): void {
  if (!/^[\w-]+$/.test(name) || name.length > longest)
    throw new Error(`its Name must be 1 to ${longest} letters, digits, hyphens and underscores`);
}

/** A secondary datacenter has tokens of its own only if it has those of the primary too. */
export function hasLocalTokens({ primary, replicatesTokens }: AclConfig): boolean {
  return !primary || replicatesTokens;
}

export function demandLocalTokens(config: AclConfig): void {
  if (!hasLocalTokens(config))
    throw invalid('Local tokens are disabled: a secondary datacenter needs acl.enable_token_replication for them');
}
