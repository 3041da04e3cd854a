import type { IncomingHttpHeaders } from 'node:http';
import { header } from '../gateway/common-params.js';
import type { Exchange } from '../gateway/exchange.js';
import { SNAPSHOT_PATH, wantsConsulFormat } from '../gateway/snapshot-routes.js';
import { PraetorError } from '../lib/errors.js';
import { ADDRESS_HEADER, NODE_HEADER, SOURCE_HEADER } from '../rpc/agents/protocol.js';
import type { Read } from './single-flight.js';

/** These headers and the token identify the caller, so they are part of a read's key. */
const CALLER_HEADERS = ['x-consul-namespace', 'x-consul-partition', 'x-forwarded-for'];
const OWN_PARAMS = ['', 'index', 'wait', 'token', 'pretty'];
const OTHER_HEADERS = /^(content-(type|encoding)|x-consul-(?!token$).*|connect-.*|grpc-.*|x-grpc-web|last-event-id)$/;

/** Builds the GET that is sent to a server for a request, with the key under which callers may share its answer. */
export function onwardRequest(
  { request, pretty, origin: { node, address, source } }: Exchange,
  { token, target: { query, path, rawPath } }: Pick<Exchange, 'token' | 'target'>,
  isOfServer: boolean,
): Read {
  const names = [...query.keys()].filter((name) => !OWN_PARAMS.includes(name));
  const pairs = names.flatMap((name) =>
    query.all(name).map((value) => [name, value].map(encodeURIComponent).join('=')),
  );
  if (path === SNAPSHOT_PATH && !query.has('format') && wantsConsulFormat(header(request.headers, 'user-agent')))
    pairs.push('format=consul');
  const search = [...pairs, ...(pretty ? ['pretty'] : [])].join('&');
  const whole = search ? `${rawPath}?${search}` : rawPath;
  // Such a token cannot be put in a header. It must have come in ?token, and matches no stored token.
  if (/[^\x20-\x7e]/.test(token)) throw new PraetorError('permission_denied', 'ACL not found');
  const headers = passedOn(request.headers);
  if (token) headers['x-consul-token'] = token;
  headers[NODE_HEADER] = Buffer.from(node).toString('base64url');
  headers[ADDRESS_HEADER] = address;
  // Without the source, all callers of this server would share one rate limit there, and any of them could use it up.
  if (isOfServer) headers[SOURCE_HEADER] = source;
  // Only a prepared query's answer can depend on the caller's address. With ?near=_agent an answer depends on the node.
  const asker = path.startsWith('/v1/query/') ? [node, address] : query.get('near') === '_agent' && node;
  const key = JSON.stringify([whole, asker, token, CALLER_HEADERS.map((name) => request.headers[name])]);
  return { method: 'GET', path: whole, headers, key };
}

function passedOn(headers: IncomingHttpHeaders): Record<string, string> {
  const passed: Record<string, string> = {};
  for (const name in headers)
    if (CALLER_HEADERS.includes(name) || OTHER_HEADERS.test(name)) passed[name] = header(headers, name);
  return passed;
}
