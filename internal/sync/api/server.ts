import { randomUUID } from 'node:crypto';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { errorReply } from '../../gateway/reply.js';
import type { Node } from '../../lib/config/document.js';
import { invalid, orInvalid, PraetorError } from '../../lib/errors.js';
import { parseJsonDocument } from '../../lib/json/document.js';
import { stringifyJson } from '../../lib/json/exact.js';
import { splitHostPort } from '../../lib/net/address.js';
import { listen } from '../../lib/net/listen.js';
import { reportable } from '../../lib/telemetry/logger.js';
import { decodeText } from '../../lib/text/decode.js';
import { contextOptions } from '../../lib/tls/context.js';
import { loadMaterial } from '../../lib/tls/files.js';
import { oneOf } from '../../modules/catalog/index.js';
import type { SyncConfig } from '../config/config.js';
import { isOn } from '../config/parts.js';
import type { Answer, ApiCall, Daemon } from './call.js';
import { leaderOf, statusRoutes } from './status.js';
import { taskRoutes } from './tasks.js';

const LONGEST_BODY = 2 ** 20;
const routes = [...statusRoutes, ...taskRoutes];

/** The API of Consul-Terraform-Sync. */
export async function serveApi(daemon: Daemon): Promise<{ port: number; close(): Promise<void> }> {
  const { config, log } = daemon.executor;
  const server = (await serverFor(config.tls)).on(
    'request',
    (request, response) => void respond(daemon, request, response),
  );
  const address = await listen(server, 'the API', config.bind, config.port);
  log.info({ address }, 'the API is listening');
  return {
    port: splitHostPort(address, 0).port,
    close: () => new Promise((done) => server.close(() => done()).closeAllConnections()),
  };
}

async function serverFor(tls: SyncConfig['tls']): Promise<Server> {
  if (!isOn(tls)) return createServer();
  const { cert: certFile, key, ca_cert: caFile, ca_path: caPath, verify_incoming: verifiesIncoming } = tls;
  const material = await loadMaterial({
    name: 'tls',
    caFile,
    caPath: caFile ? '' : caPath,
    certFile,
    keyFile: key || certFile,
    minVersion: 'TLSv1.2',
    ciphers: [],
    verifiesIncoming,
  });
  return createSecureServer({ ...contextOptions(material), requestCert: verifiesIncoming, rejectUnauthorized: true });
}

async function respond(daemon: Daemon, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const requestId = randomUUID();
  const { status = 200, json } = await answer(daemon, request, requestId).catch((error: unknown) => {
    const { code, message } = reportable(error, daemon.executor.log);
    return {
      status: code === 'failed_precondition' ? 400 : errorReply(new PraetorError(code, message)).status,
      json: { error: { message }, request_id: requestId },
    };
  });
  response
    .writeHead(status, { 'Content-Type': 'application/json', 'X-Content-Type-Options': 'nosniff' })
    .end(stringifyJson(json));
}

async function answer(daemon: Daemon, request: IncomingMessage, requestId: string): Promise<Answer> {
  const { method, url = '', headers } = request;
  const [, whole = '', query] = /^([^?]*?)\/?(?:\?(.*))?$/s.exec(url) ?? [];
  const [, base, name = ''] = /^(\/v1(?:\/status)?\/tasks)\/([^/]+)$/.exec(whole) ?? [];
  const candidates = routes.filter(({ path }) => path === (base ? `${base}/:name` : whole));
  const route = candidates.find((each) => each.method === method);
  if (candidates.length === 0) throw new PraetorError('not_found', 'there is no such route');
  if (!route)
    return {
      status: 405,
      json: {
        error: { message: `the methods are ${candidates.map((each) => each.method).join(', ')}` },
        request_id: requestId,
      },
    };
  // Otherwise a web page could make its visitor's browser create a task.
  if (headers.origin && method !== 'GET') throw new PraetorError('permission_denied', 'a browser may not change tasks');
  if (!route.onAny && !daemon.isLeading()) throw await redirection(daemon);
  const params = new URLSearchParams(query);
  const token = String(headers['x-consul-token'] ?? /^Bearer (.+)/i.exec(headers.authorization ?? '')?.[1] ?? '');
  const choice: ApiCall['choice'] = (param, choices) => {
    oneOf(`?${param}`, params.get(param) ?? '', ['', ...choices]);
    return choices.find((each) => each === params.get(param));
  };
  const { status, json } = await route.handle({
    ...daemon,
    callers: daemon.storeFor(token),
    name,
    choice,
    body: () => bodyOf(request),
  });
  return { status, json: route.isBare ? json : { ...json, request_id: requestId } };
}

async function redirection(daemon: Daemon): Promise<Error> {
  const { config } = daemon.executor;
  const leader = await leaderOf(daemon).catch(() => undefined);
  if (!config.availability || leader?.id === config.id)
    return new PraetorError('unavailable', 'this daemon does not run its tasks at present');
  return invalid(
    `redirect requests to leader${leader ? ` '${leader.id}'` : ''}${leader?.address ? ` at ${leader.address}` : ''}`,
  );
}

async function bodyOf(request: IncomingMessage): Promise<Node> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request.iterator({ destroyOnReturn: false })) {
    size += chunk.length;
    if (size > LONGEST_BODY) throw new PraetorError('too_large', `the body is longer than ${LONGEST_BODY} bytes`);
    chunks.push(chunk);
  }
  return parseJsonDocument({ name: 'body', text: orInvalid('body', () => decodeText(Buffer.concat(chunks))) });
}
