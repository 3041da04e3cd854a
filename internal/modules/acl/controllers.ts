// Answers already leave out expired tokens and dead links. These controllers then make the stored state match.

import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import type { Controller } from '../../../sdk/authoring.js';
import {
  type Client,
  defineController,
  isDeleting,
  type Resource,
  type ResourceType,
  requeueAt,
  watching,
} from '../../../sdk/authoring.js';
import { Policy } from './policy.js';
import { Role } from './role.js';
import { expiryOf, Token } from './token.js';

/**
 * A secondary datacenter does not remove dangling links. A policy that a rebuilt primary lacks may return when its
 * snapshot is restored.
 */
export const tokenController = (isPrimary: boolean): Controller =>
  defineController({
    name: 'acl/tokens',
    for: Token,
    workers: 16,
    watches: [linking(Token, 'policy', Policy), linking(Token, 'role', Role)],
    async reconcile({ resource, client, clock }) {
      const { id, data } = resource;
      const expiry = expiryOf(data);
      if (expiry && expiry <= clock.now().getTime()) return await client.delete(Token, id);
      if (isPrimary) await dropDanglingLinks(client, Token, resource, id.namespace, data);
      return expiry ? requeueAt(new Date(expiry)) : undefined;
    },
  });

export const roleController = defineController({
  name: 'acl/roles',
  for: Role,
  watches: [linking(Role, 'policy', Policy)],
  reconcile: ({ resource, client }) =>
    dropDanglingLinks(client, Role, resource, resource.id.namespace, { ...resource.data, roles: [] }),
});

/** Maps a deleted policy or role to all objects that link to it. */
export function linking<Index extends string>(
  holder: ResourceType<DescMessage, Index>,
  index: NoInfer<Index>,
  target: ResourceType,
): ReturnType<typeof watching> {
  return watching(target, async ({ id }, { client }) => {
    if (await client.read(target, id)) return [];
    const namespace = holder.scope === 'namespace' ? id.namespace : undefined;
    return (await client.list(holder, { namespace, match: { index, value: id.name } })).map((each) => each.id);
  });
}

/** Rewrites an object that has a dangling link. Its type's `mutate` hook then drops that link. */
export async function dropDanglingLinks<S extends DescMessage>(
  client: Client,
  type: ResourceType<S>,
  holder: Resource<MessageShape<S>>,
  namespace: string,
  links: { readonly policies: readonly string[]; readonly roles: readonly string[] },
): Promise<void> {
  const targets = await Promise.all([
    ...links.policies.map((name) => client.read(Policy, { namespace, name })),
    ...links.roles.map((name) => client.read(Role, { namespace, name })),
  ]);
  if (!targets.includes(undefined) || isDeleting(holder)) return;
  const { id, version, owner, metadata } = holder;
  await client.write(type, { ...id, version, owner, metadata, data: holder.data as MessageShape<S> });
}
