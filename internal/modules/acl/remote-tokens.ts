// What a secondary datacenter stores about tokens that are not replicated to it.
import { createHash } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import { BorrowedTokenSchema, OutageSchema } from '../../../gen/praetor/acl/v1/borrowing_pb.js';
import { type Grants, GrantsSchema } from '../../../gen/praetor/acl/v1/calls_pb.js';
import { defineType, type View } from '../../../sdk/authoring.js';
import { hasCopied, serversOnly } from '../replication/index.js';
import { type AclConfig, aclNotFound } from './common.js';
import { ANONYMOUS, Token, tokenWithSecret } from './token.js';

export const OUTAGE = 'primary';

export const BorrowedToken = defineType({
  ...serversOnly,
  group: 'acl',
  kind: 'BorrowedToken',
  schema: BorrowedTokenSchema,
  // A read with a token that is new here has to store it first.
  usesQuotaReserve: () => true,
});

export const Outage = defineType({
  ...serversOnly,
  group: 'acl',
  kind: 'Outage',
  schema: OutageSchema,
  usesQuotaReserve: () => true,
});

export function nameOfRemoteToken(secret: string): string {
  return createHash('sha256')
    .update(secret || ANONYMOUS.secret)
    .digest('hex');
}

/** Whether the token must be resolved by the primary datacenter. */
export function isRemoteToken(view: View, secret: string, { primary, replicatesTokens }: AclConfig): boolean {
  return (
    primary !== undefined && !(replicatesTokens && hasCopied(view, Token)) && !tokenWithSecret(view, secret)?.data.local
  );
}

/** Throws if the primary has no such token. While the primary is unreachable, the down policy decides. */
export function remoteGrants(view: View, secret: string, { defaultPolicy, downPolicy }: AclConfig): Grants {
  const isDown = view.get(Outage, OUTAGE) !== undefined;
  const known = view.get(BorrowedToken, nameOfRemoteToken(secret))?.data.grants;
  if (known?.expires && view.hasPassed(known.expires)) throw aclNotFound();
  const policy = isDown && (downPolicy === 'allow' || downPolicy === 'deny') ? downPolicy : undefined;
  if (known && !policy) return { ...known, allowsByDefault: defaultPolicy === 'allow' };
  if (!isDown) throw aclNotFound();
  const { accessor, namespace = 'default' } = known ?? {};
  return create(GrantsSchema, { accessor, namespace, allowsByDefault: (policy ?? defaultPolicy) === 'allow' });
}
