import type { Vault } from '../../../../gen/praetor/ca/v1/ca_pb.js';
import { type Json, PraetorError, shape } from '../../../../sdk/authoring.js';
import { invalid, messageOf, shortened } from '../../../lib/errors.js';
import { type ExternalAnswer, requestExternal } from '../../../lib/http/external-request.js';
import { parseJson } from '../../../lib/json/exact.js';
import { lenient } from '../../../lib/json/shape.js';
import { loadMaterial } from '../../../lib/tls/files.js';
import { loginOf } from './login.js';

/** Vault may take this long to make an RSA key. */
const CALL_MS = 30_000;
const MAX_ANSWER_BYTES = 2 ** 20;

const { string, boolean, integer, list } = shape;
const answerShape = lenient({
  errors: list(string),
  auth: lenient({ client_token: string, lease_duration: integer }),
  data: lenient({
    certificate: string,
    csr: string,
    imported_issuers: list(string),
    issuer_id: string,
    config: lenient({ max_lease_ttl: integer }),
    renewable: boolean,
  }),
});

export type Answer = ReturnType<typeof answerShape>;

/** Vault has answered with an error. */
export class VaultError extends PraetorError {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(status >= 500 || status === 429 ? 'unavailable' : 'unknown', message);
  }
}

/** Calls Vault with the configured token, or with one from a login. */
export class VaultClient {
  #login: Promise<string> | undefined;

  constructor(readonly settings: Vault) {}

  /** With a body it is a POST. `namespace` overrides that of the settings. */
  async call(path: string, body?: Json, namespace = ''): Promise<Answer> {
    const { token, authMethod } = this.settings;
    if (!authMethod && !token) throw invalid('the provider "vault" needs a Token or an AuthMethod');
    if (!authMethod) return await this.#send(path, body, token, namespace);
    const known = this.#login;
    const login = known ?? this.#logIn(authMethod);
    this.#login = login;
    try {
      return await this.#send(path, body, await login, namespace);
    } catch (error) {
      // A token that has expired or was revoked gets a 403.
      if (!(error instanceof VaultError && error.status === 403)) throw error;
      if (this.#login === login) this.#login = undefined;
      if (!known) throw error;
      return await this.call(path, body, namespace);
    }
  }

  async #logIn(method: NonNullable<Vault['authMethod']>): Promise<string> {
    try {
      const { path, body } = await loginOf(method);
      return (await this.#send(path, body, '', '')).auth.client_token;
    } catch (error) {
      this.#login = undefined;
      // Callers act on the status of their own request, and must not take the login's for that.
      throw error instanceof VaultError ? new PraetorError(error.code, error.message) : error;
    }
  }

  async #send(path: string, body: Json | undefined, token: string, ownNamespace: string): Promise<Answer> {
    const namespace = ownNamespace || this.settings.namespace;
    const headers = { ...(token && { 'X-Vault-Token': token }), ...(namespace && { 'X-Vault-Namespace': namespace }) };
    const { status, body: text } = await this.#request(new URL(`${this.settings.address}/v1/${path}`), headers, body);
    const failure = (reason: string): VaultError =>
      new VaultError(
        status,
        `Vault answered ${status} to ${path}: ${shortened(reason.replace(/\s+/g, ' ').trim(), 500)}`,
      );
    let answer: Answer;
    try {
      answer = answerShape(text === '' ? undefined : parseJson(text, 'the answer'), 'the answer');
    } catch {
      throw failure("the answer is not one of Vault's");
    }
    if (status >= 300) throw failure(answer.errors.join('; '));
    return answer;
  }

  async #request(
    url: URL,
    headers: Record<string, string>,
    body: Json | undefined,
    redirects = 2,
  ): Promise<ExternalAnswer> {
    const { tlsServerName, tlsSkipVerify, ...files } = this.settings;
    const name = "Vault's CertFile";
    const { authorities, cert, key } = await loadMaterial({
      ...files,
      name,
      minVersion: 'TLSv1.2',
      ciphers: [],
      verifiesIncoming: false,
    });
    const tls = {
      ...(authorities.length > 0 && { ca: [...authorities] }),
      ...(cert && { cert, key }),
      ...(tlsServerName && { servername: tlsServerName }),
      rejectUnauthorized: !tlsSkipVerify,
    };
    const answer = await requestExternal(url, {
      method: body ? 'POST' : 'GET',
      headers,
      body: body ? JSON.stringify(body) : undefined,
      tls,
      signal: AbortSignal.timeout(CALL_MS),
      silenceMs: CALL_MS,
      maxAnswerBytes: MAX_ANSWER_BYTES,
    }).catch((error: unknown) => {
      throw new PraetorError('unavailable', `Vault cannot be reached at ${url.origin}: ${messageOf(error)}`);
    });
    // A standby that does not forward requests names the active server.
    const next = answer.status === 307 && redirects > 0 ? URL.parse(answer.headers.location ?? '') : null;
    return next?.protocol === url.protocol ? await this.#request(next, headers, body, redirects - 1) : answer;
  }
}
