// The API from before policies, in which a token's ID is its secret, and its rules are its own.

import { randomUUID } from 'node:crypto';
import type { Token as TokenData } from '../../../gen/praetor/acl/v1/acl_pb.js';
import {
  defineQueryRoute,
  defineRoute,
  type Json,
  listReply,
  type Module,
  PraetorError,
  type Reply,
  type Resource,
  type Transaction,
  type View,
} from '../../../sdk/authoring.js';
import { invalid } from '../../lib/errors.js';
import { type Decoded, lenient, shape } from '../../lib/json/shape.js';
import { decodeText } from '../../lib/text/decode.js';
import { oneOf, required } from '../catalog/index.js';
import { endpoint } from './changes.js';
import { type AclConfig, aclNotFound, hasLocalTokens } from './common.js';
import { GLOBAL_MANAGEMENT } from './policy.js';
import { translateRules } from './rules/translate.js';
import { ANONYMOUS, isLive, Token, tokenWithSecret } from './token.js';
import { tokenWithAccessor } from './token-routes.js';

const MANAGE = { kind: 'acl', namespace: '', name: '', access: 'write' } as const;
const fields = { ID: shape.string, Name: shape.string, Type: shape.string, Rules: shape.string };
const body = lenient(fields);

export const legacyParts = (config: AclConfig): Module[] => [
  endpoint({
    name: 'acl.legacy-create',
    method: 'PUT',
    inPrimary: true,
    path: '/v1/acl/create',
    summary: 'Create a legacy token',
    body,
    apply: (tx, _, given) => save(tx, given),
  }),
  endpoint({
    name: 'acl.legacy-update',
    method: 'PUT',
    inPrimary: true,
    path: '/v1/acl/update',
    summary: 'Replace one',
    body,
    apply(tx, _, given) {
      if (given.ID === '') throw invalid('ACL ID must be set');
      return save(tx, given);
    },
  }),
  endpoint({
    name: 'acl.legacy-destroy',
    method: 'PUT',
    inPrimary: true,
    path: '/v1/acl/destroy/*id',
    summary: 'Delete one, by its secret',
    body: () => undefined,
    apply(tx, secret) {
      tx.demand(MANAGE);
      if (secret === ANONYMOUS.secret)
        throw new PraetorError('permission_denied', 'Permission denied: the anonymous token cannot be deleted');
      const token = tokenWithSecret(tx, secret);
      if (token) tx.system.delete(Token, token.id);
      return true;
    },
  }),
  endpoint({
    name: 'acl.legacy-clone',
    method: 'PUT',
    inPrimary: true,
    path: '/v1/acl/clone/*id',
    summary: 'Copy one',
    body: () => undefined,
    apply(tx, secret) {
      tx.demand(MANAGE);
      const token = tokenWithSecret(tx, secret);
      if (!token?.data.legacy) throw aclNotFound();
      return save(tx, { ...fieldsOf(token), ID: '' });
    },
  }),
  {
    routes: [
      defineQueryRoute({
        datacenter: hasLocalTokens(config) ? 'requested' : 'primary',
        path: '/v1/acl/info/*secret',
        summary: 'Read one. To know its secret is enough',
        query(view, { secret }) {
          const token = tokenWithSecret(view, required('ACL', secret));
          const json = token && legacyJson(view, token);
          return { json: json ? [json] : [] };
        },
      }),
      defineQueryRoute({
        datacenter: hasLocalTokens(config) ? 'requested' : 'primary',
        path: '/v1/acl/list',
        summary: 'List them',
        query(view) {
          view.demand(MANAGE);
          const match = { index: 'legacy', value: 'yes' } as const;
          return listReply(view, Token, { namespace: 'default', match }, (token) => legacyJson(view, token));
        },
      }),
      defineRoute({
        method: 'POST',
        path: '/v1/acl/rules/translate',
        summary: "Turn legacy rules into a policy's",
        requires: { kind: 'acl', access: 'read' },
        handle: (request) => translation(decodeText(request.body)),
      }),
      defineQueryRoute({
        datacenter: hasLocalTokens(config) ? 'requested' : 'primary',
        path: '/v1/acl/rules/translate/:id',
        summary: 'The same for those of a token, by its accessor',
        query(view, { id }) {
          const rules = tokenWithAccessor(view, id).data.legacy?.rules;
          if (!rules) throw invalid('that token has no legacy rules');
          return translation(rules);
        },
      }),
    ],
  },
];

function save(tx: Transaction, { ID, Name, Type, Rules }: Decoded<typeof fields>): Json {
  tx.demand(MANAGE);
  oneOf('Type', Type, ['', 'client', 'management']);
  const stored = ID ? tokenWithSecret(tx, ID) : undefined;
  if (stored && !stored.data.legacy) throw invalid('that token is not a legacy one: change it through /v1/acl/token');
  const management = Type === 'management';
  const data = {
    secret: ID,
    description: Name,
    policies: management ? [GLOBAL_MANAGEMENT] : [],
    legacy: { management, rules: Rules },
  };
  return { ID: tx.write(Token, { namespace: 'default', name: stored?.id.name ?? randomUUID(), data }).data.secret };
}

function fieldsOf({ data: { secret, description, legacy } }: Resource<TokenData>): Decoded<typeof fields> {
  return {
    ID: secret,
    Name: description,
    Type: legacy?.management ? 'management' : 'client',
    Rules: legacy?.rules ?? '',
  };
}

function legacyJson(view: View, token: Resource<TokenData>): Json | undefined {
  if (!token.data.legacy || !isLive(view, token)) return undefined;
  return { ...fieldsOf(token), CreateIndex: token.createIndex, ModifyIndex: token.modifyIndex };
}

function translation(rules: string): Reply {
  return {
    body: translateRules(rules),
    headers: { 'Content-Type': 'text/plain; charset=utf-8', 'X-Content-Type-Options': 'nosniff' },
  };
}
