// The CA's stored roots, and the trust bundle that follows from them.
import { createHash } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import * as pb from '../../../gen/praetor/ca/v1/ca_pb.js';
import {
  defineQuery,
  defineType,
  type HookContext,
  type Resource,
  type ResourceType,
  type View,
} from '../../../sdk/authoring.js';

export const CONFIG = 'config';
export const PRIMARY = 'primary';

function refuseUnlessSystem(_: unknown, { caller }: HookContext): void {
  if (!caller.system) throw new Error('only the servers change the certificate authority');
}

const serversOwn = {
  group: 'ca',
  version: 'v1',
  scope: 'cluster',
  allowsFinalizers: false,
  authorizeFirst: true,
  validate: refuseUnlessSystem,
  validateDelete: refuseUnlessSystem,
  authorize: ({ access }, authorizer) => authorizer.allows({ kind: 'operator', namespace: '', name: '', access }),
} satisfies Partial<ResourceType>;

/** A root of the mesh's certificate authority. */
export const Root = defineType({
  ...serversOwn,
  kind: 'Root',
  schema: pb.RootSchema,
  redact: ({ data }) => ({ ...data, key: '', vault: undefined }),
});
export const Config = defineType({ ...serversOwn, kind: 'Config', schema: pb.ConfigSchema });
export const Delegation = defineType({ ...serversOwn, kind: 'Delegation', schema: pb.DelegationSchema });

export function activeRoot(view: View): Resource<pb.Root> | undefined {
  return view.system.list(Root).find(({ data }) => data.active);
}

/** A secondary datacenter uses the primary's trust bundle, once it has fetched that. */
export function trustIn(view: View, isPrimary: boolean): pb.Trust {
  if (!isPrimary) {
    const { trust, chain = [] } = view.system.get(Delegation, PRIMARY)?.data ?? {};
    return trust ? { ...trust, signer: digest(chain.length > 0 ? chain : [trust.signer]) } : create(pb.TrustSchema);
  }
  const active = activeRoot(view)?.data;
  return create(pb.TrustSchema, {
    trustDomain: active?.trustDomain,
    signer: active && digest([active.cert]),
    config: view.system.get(Config, CONFIG)?.data,
    roots: view.system.list(Root).map(({ data: { cert, intermediates, active }, createIndex, modifyIndex }) => ({
      cert,
      intermediates,
      active,
      createIndex,
      modifyIndex,
    })),
  });
}

/** Anyone may ask it. Its trust domain is empty until `establish` has run. */
export const readTrust = defineQuery({
  name: 'ca.trust',
  input: EmptySchema,
  output: pb.TrustSchema,
  run: (view) => trustIn(view, true),
});

export function digest(certs: readonly string[]): string {
  return createHash('sha256').update(certs.join()).digest('hex').slice(0, 32);
}

/** In PEM: the active root of the whole mesh, and the certificate that signs in this datacenter. */
export function authorityCertificates(view: View, isPrimary: boolean): { root: string; signer: string } | undefined {
  const root = trustIn(view, isPrimary).roots.find(({ active }) => active)?.cert;
  const delegated = isPrimary ? undefined : view.system.get(Delegation, PRIMARY)?.data.chain[0];
  return root ? { root, signer: activeRoot(view)?.data.vault?.cert || delegated || root } : undefined;
}
