import { randomUUID } from 'node:crypto';
import type { MessageInitShape } from '@bufbuild/protobuf';
import { timestampFromMs } from '@bufbuild/protobuf/wkt';
import type { TokenSchema } from '../../../gen/praetor/acl/v1/acl_pb.js';
import { OutcomeSchema } from '../../../gen/praetor/acl/v1/calls_pb.js';
import { LoginSchema, type AuthMethod as MethodData } from '../../../gen/praetor/login/v1/login_pb.js';
import { type Command, defineCommand, PraetorError, type Resource, type View } from '../../../sdk/authoring.js';
import { type AclConfig, demandLocalTokens, named, outcomeOf, Policy, Role, Token, tokenJson } from '../acl/index.js';
import { AuthMethod, verifierOf } from './auth-method.js';
import { BindingRule } from './binding-rule.js';
import { decodeIdentity } from './identity-encoding.js';
import { type Identity, refused } from './kind.js';
import { type Attributes, filledIn, selects } from './selection.js';

export type Issue = Command<typeof LoginSchema, typeof OutcomeSchema>;

/** Makes the token for an identity. Only a server, which has verified that identity, may run it. */
export function issueCommand(config: AclConfig): Issue {
  return defineCommand({
    name: 'acl.login',
    input: LoginSchema,
    output: OutcomeSchema,
    run(tx, login) {
      if (!tx.caller.system) throw refused('only a server can assert an identity');
      demandLocalTokens(config);
      const method = tx.get(AuthMethod, { namespace: login.namespace, name: login.method });
      if (method?.generation !== login.generation)
        throw new PraetorError('aborted', 'the auth method has changed meanwhile: log in again');
      const identity = {
        given: decodeIdentity(login.identity as Identity, login.emptyClaims),
        blank: verifierOf(method.data).blank,
      };
      const namespace = namespaceFor(method, identity);
      const name = login.accessor || randomUUID();
      if (tx.get(Token, { namespace, name })) throw refused('that login has been completed already');
      const { maxTokenTtlMs, tokenLocality } = method.data;
      if (config.primary && tokenLocality === 'global')
        throw refused('only the primary datacenter makes global tokens');
      const data = {
        ...bindingsFor(tx, method, identity, namespace, config.datacenter),
        description: login.description,
        local: tokenLocality !== 'global',
        authMethod: method.data.name,
        authMethodNamespace: method.id.namespace,
        expirationTime: maxTokenTtlMs ? timestampFromMs(tx.now.getTime() + Math.round(maxTokenTtlMs)) : undefined,
      };
      return outcomeOf(tokenJson(tx, tx.write(Token, { namespace, name, data })));
    },
  });
}

function namespaceFor({ id, data }: Resource<MethodData>, identity: Attributes): string {
  const rule = data.namespaceRules.find(({ selector }) => selects(selector, identity));
  const namespace = rule
    ? filledIn(rule.bindNamespace, identity)
    : (verifierOf(data).namespaceOf?.(identity.given) ?? id.namespace);
  // An empty one would be taken for the default namespace.
  if (namespace === '') throw refused('the namespace rule that matches gives no name');
  return namespace;
}

function bindingsFor(
  view: View,
  { id }: Resource,
  identity: Attributes,
  namespace: string,
  datacenter: string,
): Omit<MessageInitShape<typeof TokenSchema>, '$typeName' | '$unknown'> {
  const rules = view
    .list(BindingRule, { namespace: id.namespace, match: { index: 'method', value: id.name } })
    .map(({ data }) => data)
    .filter(({ selector }) => selects(selector, identity));
  const names = (type: string): string[] =>
    rules.filter(({ bindType }) => bindType === type).map(({ bindName }) => filledIn(bindName, identity));
  const bindings = {
    serviceIdentities: names('service').map((serviceName) => ({ serviceName })),
    nodeIdentities: names('node').map((nodeName) => ({ nodeName, datacenter })),
    templatedPolicies: rules
      .filter(({ bindType }) => bindType === 'templated-policy')
      .map(({ bindName, bindVarName }) => ({ templateName: bindName, name: filledIn(bindVarName, identity) })),
    roles: names('role').flatMap((name) => named(view, Role, name, namespace)?.id.name ?? []),
    policies: names('policy').flatMap((name) => named(view, Policy, name, namespace)?.id.name ?? []),
  };
  if (Object.values(bindings).every(({ length }) => length === 0))
    throw refused('no binding rule gives this identity anything');
  return bindings;
}
