// Keeps one token for the client agents and one for each service, with a copy of each in Secrets Manager. It has no
// state of its own. It finds its tokens by their descriptions, so the next round recovers from a crash at any point.

import { failureLogger, repeat } from '../lib/async/repeat.js';
import { messageOf, quote } from '../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../lib/http/http-api.js';
import { type JsonObject, parseJson, stringifyJson } from '../lib/json/exact.js';
import { lenient, shape } from '../lib/json/shape.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { withDeadline } from '../lib/time/clock.js';
import { type Aws, openAws, type TaskSummary } from './aws.js';

const TAG = 'consul.hashicorp.com/';
const CLIENT_RULES = 'node_prefix "" { policy = "write" }\nservice_prefix "" { policy = "read" }\n';
/** Secrets Manager charges for each call, so a secret that was correct is not read again for this long. */
const RECHECK_MS = 10 * 60_000;
const CALL_MS = 30_000;

const { string } = shape;
const tokenShape = lenient({
  AccessorID: string,
  SecretID: string,
  Description: string,
  ServiceIdentities: shape.list(lenient({ ServiceName: string })),
});

const secretShape = shape.object({ accessor_id: string, token: string });

type Token = ReturnType<typeof tokenShape>;

export interface ControllerSettings {
  readonly cluster: string;
  /** Any ARN in its region. */
  readonly arn: string;
  readonly clientSecret: string;
  readonly prefix: string;
  readonly intervalMs: number;
  readonly graceMs: number;
}

export async function runAclController(
  api: HttpApi,
  settings: ControllerSettings,
  log: Logger,
  signal: AbortSignal,
): Promise<void> {
  const aws = await openAws(settings.arn, signal);
  const controller = new AclController(api, aws, settings, log, signal);
  await repeat(
    settings.intervalMs,
    signal,
    () => controller.round(),
    failureLogger(log, 'error', 'the tokens could not be looked after'),
  );
  aws.close();
}

class AclController {
  /** By secret: the accessor that it was last seen to hold, and when. */
  readonly #verified = new Map<string, { accessor: string; at: number }>();
  /** Since when no task has been seen of a service that has a token. */
  readonly #idleSince = new Map<string, number>();
  readonly #logFailure: (error: unknown) => void;
  readonly #owner: string;

  constructor(
    private readonly api: HttpApi,
    private readonly aws: Aws,
    private readonly settings: ControllerSettings,
    private readonly log: Logger,
    private readonly signal: AbortSignal,
  ) {
    const logFailure = failureLogger(log, 'error', 'a token could not be looked after');
    this.#logFailure = (error) => signal.aborted || logFailure(error);
    this.#owner = `the ECS cluster ${settings.cluster.replace(/.*\//, '')}, in secrets of ${settings.prefix}`;
  }

  async round(): Promise<void> {
    const { settings, aws } = this;
    const tokens = shape.list(tokenShape)(await this.#call('GET', '/v1/acl/tokens'), 'the tokens');
    const forAgents = `For the client agents of ${this.#owner}`;
    const ofAgents = tokens.filter(({ Description }) => Description === forAgents);
    await this.#provide(settings.clientSecret, ofAgents, tokens, async () => ({
      Description: forAgents,
      ...(await this.#clientLinks()),
    })).catch((error: unknown) => this.#logFailure(`the client agents: ${messageOf(error)}`));
    const needed = this.#servicesOf(await aws.tasks(settings.cluster));
    const forServices = `For a service of ${this.#owner}`;
    const own = tokens.filter(({ Description }) => Description === forServices);
    const tokensOf = (service: string): Token[] => own.filter((token) => serviceOf(token) === service);
    for (const service of new Set([...needed, ...own.map(serviceOf)])) {
      const secret = `${settings.prefix}-${service}`;
      if (isSameSecret(secret, settings.clientSecret)) {
        this.#logFailure(`${quote(service)}: its secret would be that of the client agents, so give it another name`);
        continue;
      }
      if (needed.has(service)) this.#idleSince.delete(service);
      const work = needed.has(service)
        ? this.#provide(secret, tokensOf(service), tokens, async () => ({
            Description: forServices,
            ServiceIdentities: [{ ServiceName: service }],
          }))
        : this.#retire(service, secret, tokensOf(service));
      await work.catch((error: unknown) => this.#logFailure(`${quote(service)}: ${messageOf(error)}`));
    }
  }

  /** A task that found its secret empty stops at once, and needs it filled for its successor. */
  #servicesOf(tasks: readonly TaskSummary[]): Set<string> {
    const services = new Set<string>();
    for (const { family, tags, stoppedAt = Number.POSITIVE_INFINITY } of tasks) {
      if (tags.get(`${TAG}mesh`) !== 'true' || stoppedAt < Date.now() - this.settings.graceMs) continue;
      const name = tags.get(`${TAG}service-name`) || family.toLowerCase();
      if (['namespace', 'partition'].every((unit) => (tags.get(TAG + unit) || 'default') === 'default'))
        services.add(name);
      else this.#logFailure(`${quote(name)} is outside the default namespace, and gets no token`);
    }
    return services;
  }

  /** Makes sure that the secret holds one of the `existing` tokens, or else a new one. */
  async #provide(
    secret: string,
    existing: readonly Token[],
    all: readonly Token[],
    draft: () => Promise<JsonObject>,
  ): Promise<void> {
    const known = this.#verified.get(secret);
    if (
      known &&
      performance.now() - known.at < RECHECK_MS &&
      existing.some(({ AccessorID }) => AccessorID === known.accessor)
    )
      return;
    const held = heldIn(await this.aws.readSecret(secret));
    const isHeld = ({ AccessorID }: Token): boolean => AccessorID === held?.accessor_id;
    if (!held || (all.some(isHeld) && !existing.some(isHeld)))
      throw new Error(
        `the secret ${secret} holds what this controller did not put there: set it to {} to have it filled`,
      );
    const kept = existing.find(isHeld) ?? existing[0];
    const answer = kept
      ? await this.#call('GET', `/v1/acl/token/${kept.AccessorID}`)
      : await this.#call('PUT', '/v1/acl/token', await draft());
    const { AccessorID, SecretID } = tokenShape(answer, 'the token');
    if (SecretID === '<hidden>') throw new Error('the token of this controller needs acl = "write"');
    if (held.token !== SecretID || held.accessor_id !== AccessorID) {
      await this.aws.writeSecret(secret, JSON.stringify({ accessor_id: AccessorID, token: SecretID }));
      this.log.info({ secret, accessor: AccessorID }, 'a token is stored');
    }
    this.#verified.set(secret, { accessor: AccessorID, at: performance.now() });
  }

  /** ECS may leave a task out of its lists for a moment, so a service must be absent for more than one round. */
  async #retire(service: string, secret: string, tokens: readonly Token[]): Promise<void> {
    const since = this.#idleSince.get(service);
    this.#idleSince.set(service, since ?? performance.now());
    if (since === undefined || performance.now() - since < this.settings.graceMs) return;
    this.#verified.delete(secret);
    const held = heldIn(await this.aws.readSecret(secret));
    // Task definitions name the secret by its ARN, so it stays, empty.
    if (tokens.some(({ AccessorID }) => AccessorID === held?.accessor_id)) await this.aws.writeSecret(secret, '{}');
    for (const { AccessorID } of tokens) await this.#call('DELETE', `/v1/acl/token/${AccessorID}`);
    this.#idleSince.delete(service);
    this.log.info({ service }, 'its token is removed, since no task needs it');
  }

  async #clientLinks(): Promise<JsonObject> {
    const Name = `${this.settings.prefix.replace(/[^\w-]/g, '-')}-consul-client-policy`;
    const isAbsent = (error: unknown): boolean =>
      error instanceof HttpStatusError && [403, 404].includes(error.status ?? 0);
    const policy = await this.#call('GET', `/v1/acl/policy/name/${Name}`).catch((error: unknown) =>
      isAbsent(error) ? undefined : Promise.reject(error),
    );
    if (!policy)
      await this.#call('PUT', '/v1/acl/policy', {
        Name,
        Description: `For the client agents of ${this.#owner}`,
        Rules: CLIENT_RULES,
      });
    return { Policies: [{ Name }] };
  }

  #call(method: string, path: string, body?: JsonObject): ReturnType<HttpApi['call']> {
    return withDeadline(CALL_MS, this.signal, (timeout) =>
      this.api.call(method, path, {}, body && stringifyJson(body), timeout),
    );
  }
}

/** Its fields are empty if the secret is. Nothing if the secret is of some other kind. */
function heldIn(text: string): ReturnType<typeof secretShape> | undefined {
  try {
    const held = secretShape(parseJson(text.trim() || '{}', 'the secret'), 'the secret');
    return held.token && !held.accessor_id ? undefined : held;
  } catch {
    // The error could quote the secret.
    return undefined;
  }
}

/** A secret goes by its name, or by an ARN that ends in that name, with or without a hyphen and six more characters. */
function isSameSecret(name: string, id: string): boolean {
  const last = id.replace(/^arn:.*:secret:/, '');
  return name === last || (last !== id && name === last.replace(/-[A-Za-z\d]{6}$/, ''));
}

function serviceOf({ ServiceIdentities }: Token): string {
  return ServiceIdentities[0]?.ServiceName ?? '';
}
