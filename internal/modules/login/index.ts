import type { Module } from '../../../sdk/authoring.js';
import { type AclConfig, combined, onlyIfEnabled } from '../acl/index.js';
import { AuthMethod } from './auth-method.js';
import { BindingRule, endWithMethod } from './binding-rule.js';
import { issueCommand } from './issue.js';
import { loginParts } from './login-routes.js';
import { methodParts } from './method-routes.js';

export { AuthMethod } from './auth-method.js';
export { BindingRule } from './binding-rule.js';

/** Auth methods and binding rules, and the login that turns an outside identity into a token. */
export function loginModule(config: AclConfig): Module {
  const issue = issueCommand(config);
  const own = { types: [AuthMethod, BindingRule], commands: [issue], reactions: [endWithMethod] };
  return onlyIfEnabled(config, combined([own, ...methodParts, ...loginParts(issue)]));
}
