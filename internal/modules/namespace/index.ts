import type { Module } from '../../../sdk/authoring.js';
import { combined } from '../acl/index.js';
import type { Replicated } from '../replication/index.js';
import { addManagementPolicy, Namespace, namespaceExtensions, requireNamespace, withoutDefaults } from './namespace.js';
import { namespaceParts } from './routes.js';
import { namespaceController, survey, sweep } from './teardown.js';

export { Namespace, requireNamespace } from './namespace.js';

export const replicatedNamespaces: Replicated = { type: Namespace, holdsData: true };

/** The namespaces other than "default": /v1/namespace. */
export function namespaceModule(hasAcls: boolean, isPrimary: boolean): Module {
  const own = {
    types: [hasAcls ? Namespace : withoutDefaults],
    commands: [survey, sweep],
    queries: [requireNamespace],
    // A secondary datacenter copies that policy.
    reactions: isPrimary ? [addManagementPolicy] : [],
    controllers: [namespaceController],
    extensions: namespaceExtensions,
  };
  return combined([own, ...namespaceParts]);
}
