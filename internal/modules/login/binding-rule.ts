import { BindingRuleSchema } from '../../../gen/praetor/login/v1/login_pb.js';
import { defineReaction, defineType } from '../../../sdk/authoring.js';
import { quote } from '../../lib/errors.js';
import { aclObject, checkTemplate, isIdentityName, methodKey, Token } from '../acl/index.js';
import { oneOf } from '../catalog/index.js';
import { isReplica } from '../replication/index.js';
import { AuthMethod, verifierOf } from './auth-method.js';
import { checkSelection } from './selection.js';

/** Gives the identities that it selects a role, a policy, a templated policy, or the rights of a service or a node. */
export const BindingRule = defineType({
  ...aclObject,
  kind: 'BindingRule',
  schema: BindingRuleSchema,
  indexes: { method: ({ authMethod }) => authMethod.toLowerCase() },
  mutate: (data, { previous }) => ({ ...data, authMethod: data.authMethod || (previous?.data.authMethod ?? '') }),
  validate({ authMethod, selector, bindType, bindName, bindVarName }, { key, previous, view }) {
    if (previous && authMethod.toLowerCase() !== previous.data.authMethod.toLowerCase())
      throw new Error('AuthMethod cannot be changed');
    const method = view.get(AuthMethod, { namespace: key.namespace, name: authMethod.toLowerCase() });
    if (!method) throw new Error(`there is no auth method ${quote(authMethod)}`);
    oneOf('BindType', bindType, ['service', 'node', 'role', 'policy', 'templated-policy']);
    if (bindType === 'node' && key.namespace !== 'default')
      throw new Error('only the default namespace has node identities');
    const { blank } = verifierOf(method.data);
    const sample = checkSelection(selector, bindName, blank);
    if (bindType === 'templated-policy')
      return checkTemplate(bindName, checkSelection('', bindVarName, blank), key.namespace);
    if (bindVarName) throw new Error('only a rule for a templated-policy takes BindVars');
    if (!(bindType === 'service' || bindType === 'node' ? isIdentityName(sample) : /^[\w-]+(\/[\w-]+)?$/.test(sample)))
      throw new Error(`BindName ${quote(bindName)} cannot be the name of a ${bindType}`);
  },
});

export const endWithMethod = defineReaction({
  to: AuthMethod,
  run(tx, before, after) {
    if (!before || after) return;
    const { namespace, name } = before.id;
    for (const { id } of tx.list(BindingRule, { match: { index: 'method', value: name } })) tx.delete(BindingRule, id);
    const match = { index: 'method', value: methodKey(namespace, name) } as const;
    // A replicated token was issued by the primary datacenter's method of the same name, so it is kept.
    for (const token of tx.list(Token, { namespace: '*', match })) if (!isReplica(token)) tx.delete(Token, token.id);
  },
});
