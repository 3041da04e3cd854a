import { randomUUID } from 'node:crypto';
import { waitFor } from '../../sdk/testing.js';
import { describedNode, must } from './discovery.js';
import { serverFor } from './server.js';

export const ROOT = '7d41c6a8-0000-4b3f-8a10-c5f9e2b7d604';
export const DENY = `acl { enabled = true default_policy = "deny" tokens { initial_management = "${ROOT}" } }`;

/** The same client, with a token. */
export function as(http, token) {
  const send = (method, path, body?, headers = {}) =>
    http.send(method, path, body, { ...(token && { 'X-Consul-Token': token }), ...headers });
  return {
    token,
    send,
    get: (path, headers?) => send('GET', path, undefined, headers),
    put: (path, body?, headers?) => send('PUT', path, body, headers),
    post: (path, body?, headers?) => send('POST', path, body, headers),
    del: (path, headers?) => send('DELETE', path, undefined, headers),
  };
}

/** What a manager of ACLs does, through one agent. */
export function managing(http) {
  const root = as(http, ROOT);
  const make = async (path, body) => (await must(root.put(`/v1/${path}`, body))).json;
  /** A client whose token has a policy with these rules. It also has that token, and the policy, as /v1 shows them. */
  const grant = async (Rules, Namespace = '', more = {}) => {
    const policy = await make('acl/policy', { Name: `p-${randomUUID()}`, Rules, Namespace });
    const created = await make('acl/token', { Policies: [{ ID: policy.ID }], Namespace, ...more });
    const regrant = (changed) => make(`acl/policy/${policy.ID}`, { ...policy, Rules: changed });
    const revoke = () => must(root.del(`/v1/acl/token/${created.AccessorID}?ns=${Namespace}`));
    return { ...as(http, created.SecretID), policy, created, regrant, revoke };
  };
  return { root, make, grant };
}

/** A server with default deny, which stops with the test. */
export async function guardedServer(t, options = {}) {
  const server = await serverFor(t, { ...options, config: `node_name = "me" ${DENY} ${options.config ?? ''}` });
  const manager = managing(server.http);
  await waitFor(
    async () =>
      (await manager.root.get('/v1/health/node/me')).json.length && must(manager.root.get('/v1/acl/token/self')),
  );
  await describedNode(manager.root, 'me');
  return { ...server, ...manager };
}

export const rule = (kind, name, policy, more = '') =>
  `${kind} ${JSON.stringify(name)} { policy = "${policy}" ${more} }\n`;
