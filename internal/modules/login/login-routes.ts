// These routes take no token: the caller proves an identity instead.

import type { AuthMethod as MethodData } from '../../../gen/praetor/login/v1/login_pb.js';
import { defineRoute, type Module, type Reply, type Resource, type RouteRequest } from '../../../sdk/authoring.js';
import { invalid } from '../../lib/errors.js';
import { shape } from '../../lib/json/shape.js';
import { aclNotFound, endpoint, replyOf, Token, tokenWithSecret } from '../acl/index.js';
import { partition } from '../catalog/index.js';
import { AuthMethod, verifierOf } from './auth-method.js';
import { encodeIdentity } from './identity-encoding.js';
import type { Issue } from './issue.js';
import { type Identity, refused } from './kind.js';
import { beginFlow, type FlowContext, finishFlow } from './oidc.js';

const { string, map, object } = shape;
const common = { AuthMethod: string, Meta: map(string), Namespace: string, Partition: partition };
const bodyLimit = { bytes: 64 * 1024 };

interface Found {
  readonly method: Resource<MethodData>;
  readonly now: Date;
}

export function loginParts(issue: Issue): Module[] {
  const grant = async (
    request: RouteRequest,
    { method }: Found,
    identity: Identity,
    description: string,
    accessor = '',
  ): Promise<Reply> => {
    const { id, generation } = method;
    return replyOf(
      await request.system.run(issue, {
        namespace: id.namespace,
        method: id.name,
        generation,
        ...encodeIdentity(identity, verifierOf(method.data).blank),
        description,
        accessor,
      }),
    );
  };
  const routes = [
    defineRoute({
      method: 'POST',
      path: '/v1/acl/login',
      summary: 'Exchange a bearer token for an ACL token',
      bodyLimit,
      async handle(request) {
        const given = request.json(object({ ...common, BearerToken: string }));
        const found = await find(request, given);
        const { verify } = verifierOf(found.method.data);
        if (!verify) throw invalid('an oidc auth method takes no bearer token: start at /v1/acl/oidc/auth-url');
        return await grant(
          request,
          found,
          await verify(given.BearerToken.trim(), found.now),
          described('token created via login', given.Meta),
        );
      },
    }),
    defineRoute({
      method: 'POST',
      path: '/v1/acl/oidc/auth-url',
      summary: 'Begin an OIDC login',
      bodyLimit,
      async handle(request) {
        const given = request.json(object({ ...common, RedirectURI: string, ClientNonce: string }));
        const flow = { redirectUri: given.RedirectURI, clientNonce: given.ClientNonce, meta: given.Meta };
        return { json: { AuthURL: await beginFlow(flowContextOf(await find(request, given)), flow) } };
      },
    }),
    defineRoute({
      method: 'POST',
      path: '/v1/acl/oidc/callback',
      summary: 'Finish one',
      bodyLimit,
      async handle(request) {
        const given = request.json(object({ ...common, State: string, Code: string, ClientNonce: string }));
        const found = await find(request, given);
        const { id, identity, meta } = await finishFlow(flowContextOf(found), {
          state: given.State,
          code: given.Code,
          clientNonce: given.ClientNonce,
        });
        return await grant(
          request,
          found,
          identity,
          described('token created via OIDC login', { ...meta, ...given.Meta }),
          id,
        );
      },
    }),
  ];
  return [{ routes }, logout];
}

const logout = endpoint({
  name: 'acl.logout',
  method: 'POST',
  path: '/v1/acl/logout',
  summary: "Delete the request's own token, if a login made it",
  body: () => undefined,
  inPrimary: (view, _id, _body, token) => !tokenWithSecret(view, token)?.data.local,
  apply(tx) {
    const token = tokenWithSecret(tx, tx.caller.token);
    if (!token) throw aclNotFound();
    if (!token.data.authMethod) throw refused('only a token from a login can log out');
    tx.system.delete(Token, token.id);
    return true;
  },
});

async function find(request: RouteRequest, given: { AuthMethod: string; Namespace: string }): Promise<Found> {
  const method = await request.system.read((view) =>
    view.get(AuthMethod, { namespace: given.Namespace, name: given.AuthMethod.toLowerCase() }),
  );
  if (!method) throw aclNotFound();
  return { method, now: new Date() };
}

function flowContextOf({ method: { data }, now }: Found): FlowContext {
  if (data.type !== 'oidc') throw invalid('that auth method is not of type oidc');
  return { config: data.config ?? {}, flowKey: data.flowKey, now };
}

function described(text: string, meta: Record<string, string>): string {
  const pairs = Object.entries(meta).sort(([a], [b]) => (a < b ? -1 : 1));
  return pairs.length > 0 ? `${text}: ${JSON.stringify(Object.fromEntries(pairs))}` : text;
}
