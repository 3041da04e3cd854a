import type { Entrance, Exchange } from '../../gateway/backing.js';
import { header } from '../../gateway/common-params.js';
import type { ObservedRpc, RpcEnded } from '../../grpc/calls.js';
import { complaint } from '../../lib/async/repeat.js';
import { type ErrorCode, hasCode, orInvalid, shortened } from '../../lib/errors.js';
import { RotatingFile, type Rotation } from '../../lib/files/rotating-file.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { type Authorizer, type Call, SYSTEM_CALL } from '../../resource/access.js';
import { DEFAULT } from '../../resource/naming.js';

const HIDDEN = '<hidden>';
/** Each part of a target is cut by itself, so that a long key cannot push the next operation off the line. */
const MAX_PART_LENGTH = 512;
/** As many as the largest transaction has. */
const MAX_PARTS = 1024;
/** The legacy API has secrets in its paths. */
const SECRET_PATH = /^(\/v1\/acl\/(?:info|destroy|clone)\/).+/s;
/** If one of these fails, its caller may have sent a secret in place of an accessor. */
const DOUBTFUL_PATH = /^(\/v1\/acl\/(?:token|rules\/translate)\/)(?!self$).+/s;
/** So may one that succeeds, such as the delete of what is absent. These names are looked up as secrets. */
const ACL_OBJECT = /(?:\/acl\/|\bacl\.v1\.)\S*\/([^/\s]+)/g;

interface Begun {
  readonly token: string;
  readonly source: string;
  /** The client agent that passed it on. */
  readonly via?: string | undefined;
  readonly operation: string;
}

interface Ended {
  readonly parts: readonly string[];
  readonly namespace?: string | undefined;
  readonly outcome: 'success' | 'denied' | 'failure' | 'abandoned';
  readonly status: number | string | undefined;
}

/** Writes a line for each request on the HTTP and gRPC ports, once it has ended. It holds no body, and no query. */
export class AuditLog {
  readonly #files: RotatingFile[];
  readonly #pending = new Set<Promise<void>>();
  readonly #complain: (error: unknown) => void;

  constructor(
    sinks: readonly Rotation[],
    private readonly node: string,
    private readonly authorizerOf: (call: Call) => Promise<Authorizer | undefined>,
    log: Logger,
  ) {
    this.#files = sinks.map((sink) => orInvalid('the audit log cannot be opened', () => new RotatingFile(sink)));
    this.#complain = complaint(log, 'error', 'a request is missing from the audit log');
  }

  readonly observeHttp = (exchange: Exchange, { node, address, source }: Entrance): void => {
    const { request, response, target, token } = exchange;
    const end = this.#begin({
      token,
      source: address || source,
      via: node === this.node ? undefined : node || undefined,
      operation: request.method ?? '',
    });
    response.once('close', () => {
      const status = response.headersSent ? response.statusCode : undefined;
      const outcome = exchange.wasDenied ? 'denied' : outcomeOfStatus(status);
      const path = target.path.replace(SECRET_PATH, `$1${HIDDEN}`);
      const shown = outcome === 'success' ? path : path.replace(DOUBTFUL_PATH, `$1${HIDDEN}`);
      const namespace =
        target.query.get('ns') || target.query.get('namespace') || header(request.headers, 'x-consul-namespace');
      end({
        parts: [shown, ...bounded(exchange.subjects ?? [])],
        namespace: namespace || undefined,
        outcome,
        status,
      });
    });
  };

  readonly observeRpc = ({ method, subjects, token, address }: ObservedRpc): RpcEnded => {
    const end = this.#begin({ token, source: address, operation: method });
    return (failure) => end({ parts: bounded(subjects), outcome: outcomeOfFailure(failure), status: failure ?? 'ok' });
  };

  async close(): Promise<void> {
    await Promise.all(this.#pending);
    for (const file of this.#files) file.close();
  }

  // The accessor is looked up at once, since the request may delete its own token.
  #begin({ token, ...begun }: Begun): (ended: Ended) => void {
    const time = new Date();
    const lookUp = (): Promise<Authorizer | undefined> => this.#holderOf(token).catch(() => undefined);
    const early = lookUp();
    return ({ parts, namespace: named, ...ended }) => {
      const written = (async (): Promise<void> => {
        const target = (await Promise.all(parts.map((part) => this.#withoutSecrets(part, token)))).join(' ');
        // A follower may have learnt of a new token only while it served the request.
        const holder = (await early) ?? (ended.outcome === 'success' ? await lookUp() : undefined);
        const namespace = named ?? (holder?.namespace === DEFAULT ? undefined : holder?.namespace);
        const line = JSON.stringify({
          time,
          accessor: holder?.accessor ?? null,
          ...begun,
          target,
          namespace,
          ...ended,
        });
        for (const file of this.#files) this.#append(file, line);
      })().finally(() => this.#pending.delete(written));
      this.#pending.add(written);
    };
  }

  async #holderOf(token: string): Promise<Authorizer | undefined> {
    return await this.authorizerOf({ ...SYSTEM_CALL, caller: { token, system: false }, consistency: 'stale' });
  }

  async #withoutSecrets(whole: string, token: string): Promise<string> {
    let target = token.length >= 8 ? whole.replaceAll(token, HIDDEN) : whole;
    for (const [, name = ''] of [...target.matchAll(ACL_OBJECT)].filter(([, each]) => each !== HIDDEN)) {
      const isSecret = await this.#holderOf(name).then(
        (holder) => Boolean(holder?.accessor),
        (error) => !hasCode(error, 'permission_denied'),
      );
      if (isSecret) target = target.replaceAll(name, HIDDEN);
    }
    return shortened(target, MAX_PART_LENGTH);
  }

  #append(file: RotatingFile, line: string): void {
    try {
      file.append(line);
    } catch (error) {
      this.#complain(error);
    }
  }
}

function bounded(subjects: readonly string[]): readonly string[] {
  const more = subjects.length - MAX_PARTS;
  return more > 0 ? [...subjects.slice(0, MAX_PARTS), `and ${more} more`] : subjects;
}

function outcomeOfFailure(failure: ErrorCode | undefined): Ended['outcome'] {
  if (failure === undefined) return 'success';
  if (failure === 'canceled') return 'abandoned';
  return failure === 'permission_denied' ? 'denied' : 'failure';
}

function outcomeOfStatus(status: number | undefined): Ended['outcome'] {
  if (status === undefined) return 'abandoned';
  if (status === 401 || status === 403) return 'denied';
  return status < 400 ? 'success' : 'failure';
}
