import { authorizers, defineRoute, type Module, PraetorError } from '../../../sdk/authoring.js';
import { TokenAuthorizer } from './authorizer.js';
import { bootstrapModule } from './bootstrap.js';
import { combined } from './changes.js';
import type { AclConfig } from './common.js';
import { roleController, tokenController } from './controllers.js';
import { explainRoute } from './explain.js';
import { enforcedGrants, grantsOfSecret, ownGrants } from './grants.js';
import { legacyParts } from './legacy.js';
import { Policy } from './policy.js';
import { policyParts } from './policy-routes.js';
import { remoteTokenResolution } from './remote-token-resolution.js';
import { replicationRoute } from './replication.js';
import { Role } from './role.js';
import { templateRoutes } from './template-routes.js';
import { Token } from './token.js';
import { tokenParts } from './token-routes.js';

export { TokenAuthorizer } from './authorizer.js';
export { markBootstrapped } from './bootstrap.js';
export {
  combined,
  commonFields,
  endpoint,
  orAbsent,
  outcomeOf,
  placeJson,
  replyOf,
  writeEndpoints,
} from './changes.js';
export {
  type AclConfig,
  aclNotFound,
  aclObject,
  checkObjectName,
  demandAcl,
  demandLocalTokens,
  HIDDEN,
  maySeeSecrets,
} from './common.js';
export { dropDanglingLinks, linking } from './controllers.js';
export { namespaceDefaults, ownGrants } from './grants.js';
export { linked, linksJson, linksShape, named, resolveLinks } from './links.js';
export { GLOBAL_MANAGEMENT, GLOBAL_READ_ONLY, NAMESPACE_RULES, Policy } from './policy.js';
export { replicatedAcls } from './replication.js';
export { Role } from './role.js';
export { translateRules } from './rules/translate.js';
export { checkTemplate, isIdentityName } from './templates.js';
export { ANONYMOUS, checkLifetime, methodKey, Token, tokenWithSecret } from './token.js';
export { tokenJson } from './token-json.js';

/** Tokens, policies and roles, /v1/acl, and the authorizer that every endpoint asks. */
export function aclModule(config: AclConfig): Module {
  const own = {
    types: [Policy, Role, Token],
    controllers: [tokenController(!config.primary), roleController],
    routes: [explainRoute(config), replicationRoute(config), ...templateRoutes],
    extensions: [authorizers.add((view, token) => new TokenAuthorizer(grantsOfSecret(view, token, config)))],
  };
  const whole = combined([bootstrapModule(config), ...tokenParts(config), ...policyParts, ...legacyParts(config), own]);
  if (!config.isEnabled) return { ...onlyIfEnabled(config, whole), queries: [ownGrants] };
  return combined([whole, { queries: [enforcedGrants(config)] }, remoteTokenResolution(config)]);
}

/**
 * With ACLs off, the module's routes report that, and only the system can access its resources. So nobody can read a
 * secret, or create a token for later use.
 */
export function onlyIfEnabled({ isEnabled }: AclConfig, module: Module): Module {
  if (isEnabled) return module;
  return {
    types: module.types?.map((type) => ({ ...type, authorize: () => false })),
    routes: module.routes?.map((route) =>
      defineRoute({
        method: 'method' in route ? route.method : 'GET',
        path: route.path,
        summary: route.summary,
        handle: refuseAsDisabled,
      }),
    ),
  };
}

export function refuseAsDisabled(): never {
  throw new PraetorError('unauthenticated', 'ACL support disabled');
}
