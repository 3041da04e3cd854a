import { randomUUID } from 'node:crypto';
import { createServer } from 'node:http';
import { invalid, PraetorError, quote } from '../../lib/errors.js';
import { writeDurably } from '../../lib/files/durable-file.js';
import type { HttpApi } from '../../lib/http/http-api.js';
import { type Json, type JsonObject, stringifyJson } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { joinHostPort, splitHostPort } from '../../lib/net/address.js';
import { listen } from '../../lib/net/listen.js';
import { withDeadline } from '../../lib/time/clock.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, interruption, printError } from '../command.js';
import { flag } from '../flags.js';
import { textOf } from './objects.js';

const CALLBACK_PATH = '/oidc/callback';
const TIMEOUT_MS = 600_000;

export const login = defineCliCommand({
  usage: '',
  description:
    'Exchanges a bearer token, or a login in a browser, for an ACL token, and writes its secret to a private file.',
  flags: {
    method: flag.string('NAME', 'The auth method. Required'),
    type: flag.string('TYPE', 'Its type: jwt, kubernetes or oidc. Only oidc has to be said'),
    'bearer-token-file': flag.string('FILE', 'The token to present'),
    'token-sink-file': flag.string('FILE', 'Where the secret goes. Required'),
    meta: flag.pairs("For the token's description. May be repeated"),
    'oidc-callback-listen-addr': flag.string('HOST:PORT', 'Where the browser comes back to (default: localhost:8550)'),
    ...apiFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const {
      method,
      type,
      'bearer-token-file': file,
      'token-sink-file': sink,
      'oidc-callback-listen-addr': address,
    } = flags;
    if (!method || !sink) throw invalid('a login needs a -method and a -token-sink-file');
    if (type && !['jwt', 'kubernetes', 'oidc'].includes(type)) throw invalid('-type is jwt, kubernetes or oidc');
    if ((type === 'oidc') === Boolean(file)) throw invalid('a login needs either a -bearer-token-file or -type=oidc');
    if (file && address) throw invalid('-oidc-callback-listen-addr needs -type=oidc');
    // The token from the environment is ignored, since CONSUL_HTTP_TOKEN_FILE may name the file that this is about to
    // write.
    const api = await connect({ ...flags, token: '' });
    const common = { AuthMethod: method, Meta: Object.fromEntries(flags.meta) };
    const token = file
      ? await post(api, 'login', { ...common, BearerToken: (await textOf(`@${file}`))?.trim() })
      : await inBrowser(api, common, address ?? 'localhost:8550');
    await writeDurably(sink, lenient({ SecretID: shape.string })(token, 'the answer').SecretID);
  },
});

export const logout = defineCliCommand({
  usage: '',
  description: 'Deletes the token that it is run with, which a login must have made.',
  flags: apiFlags,
  arity: [0, 0],
  run: async ({ flags }) => void (await (await connect(flags)).call('POST', '/v1/acl/logout')),
});

function post(api: HttpApi, path: string, body: JsonObject): Promise<Json | undefined> {
  return api.call('POST', `/v1/acl/${path}`, {}, stringifyJson(body));
}

async function inBrowser(api: HttpApi, common: JsonObject, address: string): Promise<Json | undefined> {
  const { host, port } = splitHostPort(address, 8550);
  const server = createServer();
  const bound = splitHostPort(await listen(server, 'the browser', host === 'localhost' ? '127.0.0.1' : host, port), 0);
  try {
    const ClientNonce = randomUUID();
    const RedirectURI = `http://${joinHostPort(host, bound.port)}${CALLBACK_PATH}`;
    const answer = await post(api, 'oidc/auth-url', { ...common, RedirectURI, ClientNonce });
    const url = new URL(lenient({ AuthURL: shape.string })(answer, 'the answer').AuthURL);
    const State = url.searchParams.get('state');
    printError(`To log in, open this in a browser:\n\n  ${url}\n`);
    const Code = await withDeadline(TIMEOUT_MS, interruption(), (signal) => codeFrom(server, State, signal));
    return await post(api, 'oidc/callback', { AuthMethod: common.AuthMethod, State, Code, ClientNonce });
  } finally {
    server.close().closeAllConnections();
  }
}

function codeFrom(server: ReturnType<typeof createServer>, state: string | null, signal: AbortSignal): Promise<string> {
  return new Promise((resolve, reject) => {
    signal.addEventListener('abort', () => reject(new PraetorError('canceled', 'the login was not completed')));
    server.on('request', ({ url = '' }, response) => {
      const [path, search] = url.split('?', 2);
      const query = new URLSearchParams(search);
      // Any web page that the user has open can reach this port, so the state must match.
      if (path !== CALLBACK_PATH || query.get('state') !== state) return void response.writeHead(404).end();
      const [code, reason] = [query.get('code'), query.get('error_description') ?? query.get('error') ?? ''];
      response
        .writeHead(200, { 'Content-Type': 'text/plain' })
        .end('You can close this page, and go back to the terminal.\n', () =>
          code
            ? resolve(code)
            : reject(new PraetorError('permission_denied', `the provider refused the login: ${quote(reason)}`)),
        );
    });
  });
}
