import { randomBytes } from 'node:crypto';
import { AuthMethodSchema, type AuthMethod as MethodData } from '../../../gen/praetor/login/v1/login_pb.js';
import { defineType } from '../../../sdk/authoring.js';
import { quote } from '../../lib/errors.js';
import { aclObject, checkLifetime, checkObjectName, HIDDEN, maySeeSecrets } from '../acl/index.js';
import { oneOf } from '../catalog/index.js';
import { jwt } from './jwt.js';
import type { MethodKind, Verifier } from './kind.js';
import { kubernetes } from './kubernetes.js';
import { oidc } from './oidc.js';
import { checkSelection } from './selection.js';

const KINDS = new Map<string, MethodKind>(Object.entries({ jwt, oidc, kubernetes }));

/** A way to prove an identity, and get a token for it. */
export const AuthMethod = defineType({
  ...aclObject,
  kind: 'AuthMethod',
  schema: AuthMethodSchema,
  validateName(name) {
    checkObjectName(name);
    if (name !== name.toLowerCase()) throw new Error('it must be in lower case: the data holds the case that is shown');
  },
  mutate: (data, { key, previous }) => ({
    ...data,
    name: data.name || previous?.data.name || key.name,
    type: data.type || (previous?.data.type ?? ''),
    flowKey: previous?.data.flowKey ?? randomBytes(32),
  }),
  validate(data, { key, previous }) {
    const { name, type, maxTokenTtlMs, tokenLocality, namespaceRules, config = {} } = data;
    if (name.toLowerCase() !== key.name)
      throw new Error("the name in its data must be the resource's, in any letter case");
    if (previous && type !== previous.data.type) throw new Error('Type cannot be changed');
    if (maxTokenTtlMs !== 0 || type === 'oidc') checkLifetime(maxTokenTtlMs, 'MaxTokenTTL');
    oneOf('TokenLocality', tokenLocality, ['', 'local', 'global']);
    if (Object.values(config).includes(HIDDEN))
      throw new Error('its Config has the mark of a hidden secret: give the real one');
    const verifier = verifierOf(data);
    if (
      key.namespace !== 'default' &&
      (namespaceRules.length > 0 || verifier.namespaceOf?.(verifier.blank) !== undefined)
    )
      throw new Error('only an auth method in the default namespace can make tokens in others');
    for (const { selector, bindNamespace } of namespaceRules)
      if (!/^[a-z\d]([a-z\d-]*[a-z\d])?$/.test(checkSelection(selector, bindNamespace, verifier.blank)))
        throw new Error(`BindNamespace ${quote(bindNamespace)} cannot be the name of a namespace`);
  },
  redact({ id, data }, authorizer) {
    const secrets = maySeeSecrets(authorizer, id) ? [] : (KINDS.get(data.type)?.secrets ?? []).map(fold);
    const entries = Object.entries(data.config ?? {}).map(([key, value]) => [
      key,
      secrets.includes(fold(key)) ? HIDDEN : value,
    ]);
    return { ...data, config: Object.fromEntries(entries), flowKey: new Uint8Array() };
  },
});

export function verifierOf({ type, config = {} }: MethodData): Verifier {
  const kind = KINDS.get(type);
  if (!kind) throw new Error(`Type is ${quote(type)}, and must be one of: ${[...KINDS.keys()].join(', ')}`);
  return kind.open(config);
}

/** Config's keys match as those of any body do. */
function fold(key: string): string {
  return key.replaceAll('_', '').toLowerCase();
}
