import { defineQueryRoute, type Json, type Permission, param, type Route, type View } from '../../../sdk/authoring.js';
import { invalid, quote } from '../../lib/errors.js';
import { positionAt } from '../../lib/text/decode.js';
import { TokenAuthorizer } from './authorizer.js';
import type { AclConfig } from './common.js';
import { grantsOf, grantsOfSecret } from './grants.js';
import { NAMED_KINDS, PLAIN_KINDS, type Rule } from './rules/parse.js';
import type { Verdict } from './rules/rule-set.js';
import { tokenWithAccessor } from './token-routes.js';

const ACCESSES = ['read', 'list', 'write'] as const;
const KINDS = [...NAMED_KINDS, ...PLAIN_KINDS, 'intention', 'namespace'];
const IN_NAMESPACE = ['acl', 'intention', 'key', 'service', 'session'];

/** Says which rule allows or refuses something: for the request's own token, or for one that it may read. */
export function explainRoute(config: AclConfig): Route {
  return defineQueryRoute({
    path: '/v1/acl/explain',
    summary: 'Say which rule allows or refuses an action',
    params: {
      kind: param.string,
      name: param.string,
      access: param.string,
      accessor: param.string,
      'accessor-ns': param.string,
      value: param.string,
      flags: param.uint64,
    },
    query(view, { kind = '', name = '', access: wanted, accessor, 'accessor-ns': tokenNamespace, value, flags }) {
      const access = ACCESSES.find((each) => each === wanted);
      if (!access) throw invalid(`?access must be one of ${ACCESSES.join(', ')}`);
      const content =
        value === undefined && flags === undefined
          ? undefined
          : { value: Buffer.from(value ?? ''), flags: flags ?? 0n };
      if (content && !(kind === 'key' && access === 'write'))
        throw invalid('?value and ?flags are for the write of a key');
      const permission = { kind, name, access, content, namespace: isInNamespace(view, kind) ? view.namespace : '' };
      const grants = accessor
        ? grantsOf(view, tokenWithAccessor(view, accessor, tokenNamespace), config)
        : grantsOfSecret(view, view.caller.token, config);
      const authorizer = new TokenAuthorizer(grants);
      const verdict = authorizer.decide(permission);
      return {
        json: {
          Allowed: authorizer.allows(permission),
          AccessorID: grants.accessor,
          Reason: verdict ? reasonOf(verdict, permission) : noRule(permission, config),
          Rule: verdict ? ruleJson(verdict) : null,
        },
      };
    },
  });
}

function isInNamespace(view: View, kind: string): boolean {
  if (KINDS.includes(kind)) return IN_NAMESPACE.includes(kind);
  const type = view.types().find(({ id }) => id === kind);
  if (!type) throw invalid(`?kind must be the ID of a type, or one of ${KINDS.join(', ')}`);
  if (type.authorize)
    throw invalid(`the type ${kind} goes by rules of another kind, such as key or service: ask about that`);
  return type.scope === 'namespace';
}

function noRule({ kind }: Permission, { defaultPolicy }: AclConfig): string {
  return kind === 'acl'
    ? 'no rule matches, and ACLs are never open by default'
    : `no rule matches, and the default policy is ${defaultPolicy}`;
}

function reasonOf({ by: { rule, label }, failure, isAllowed }: Verdict, { access, content }: Permission): string {
  const cited = `${label}, line ${lineOf(rule)}: ${textOf(rule)}`;
  if (failure) return `${cited}, whose condition fails: ${failure}`;
  return isAllowed && access === 'write' && rule.condition && !content
    ? `${cited}, if the value meets its condition`
    : cited;
}

function ruleJson({ by: { rule, label } }: Verdict): Json {
  return { Source: label, Line: lineOf(rule), Text: textOf(rule) };
}

function lineOf({ place }: Rule): number {
  return positionAt(place.source.text, place.offset).line;
}

function textOf({ kind, name, isPrefix, level, condition }: Rule): string {
  if (PLAIN_KINDS.includes(kind)) return `${kind} = "${level}"`;
  const [word, ...labels] = kind.includes('.') ? ['resource', ...kind.split('.'), name] : [kind, name];
  const settings = `policy = "${level}"${condition ? ` condition = ${JSON.stringify(condition.text)}` : ''}`;
  return `${word}${isPrefix ? '_prefix' : ''} ${labels.map(quote).join(' ')} { ${settings} }`;
}
