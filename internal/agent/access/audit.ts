import type { Auditor } from '../../filters/audit.js';
import type { Request, Summary } from '../../filters/request.js';
import { failureLogger } from '../../lib/async/repeat.js';
import { hasCode, orInvalid, shortened } from '../../lib/errors.js';
import { RotatingFile, type Rotation } from '../../lib/files/rotating-file.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { type Authorizer, type Call, SYSTEM_CALL } from '../../resource/access.js';
import { DEFAULT } from '../../resource/naming.js';

const HIDDEN = '<hidden>';
/** Each part of a target is truncated separately, so that a long key cannot push the next operation off the line. */
const MAX_PART_LENGTH = 512;
/** A path, and as many subjects as the largest transaction has. */
const MAX_PARTS = 1025;
/** The legacy API has secrets in its paths. */
const SECRET_PATH = /^(\/v1\/acl\/(?:info|destroy|clone)\/).+/s;
/** If one of these requests fails, its caller may have sent a secret in place of an accessor, so the path is masked. */
const DOUBTFUL_PATH = /^(\/v1\/acl\/(?:token|rules\/translate)\/)(?!self$).+/s;
/**
 * A request that succeeds may hold a secret too, such as a delete of something absent. So these names are masked if
 * they match a token's secret.
 */
const ACL_OBJECT = /(?:\/acl\/|\bacl\.v1\.)\S*\/([^/\s]+)/g;

type Outcome = 'success' | 'denied' | 'failure' | 'abandoned';

/** Writes a line for each request on the HTTP and gRPC ports, once it has ended. It holds no body, and no query. */
export class AuditLog implements Auditor {
  readonly #files: RotatingFile[];
  readonly #pending = new Set<Promise<void>>();
  readonly #logFailure: (error: unknown) => void;

  constructor(
    sinks: readonly Rotation[],
    private readonly node: string,
    private readonly authorizerOf: (call: Call) => Promise<Authorizer | undefined>,
    log: Logger,
  ) {
    this.#files = sinks.map((sink) => orInvalid('the audit log cannot be opened', () => new RotatingFile(sink)));
    this.#logFailure = failureLogger(log, 'error', 'a request is missing from the audit log');
  }

  async close(): Promise<void> {
    await Promise.all(this.#pending);
    for (const file of this.#files) file.close();
  }

  // The accessor is looked up at once, since the request may delete its own token.
  begin({ token, method: operation, origin }: Request): (summary: Summary) => void {
    const time = new Date();
    const source = origin.address || origin.source;
    const via = origin.node === this.node ? undefined : origin.node || undefined;
    const lookUp = (): Promise<Authorizer | undefined> => this.#holderOf(token).catch(() => undefined);
    const early = lookUp();
    return ({ subjects, namespace: named, status, wasDenied }) => {
      const outcome = wasDenied ? 'denied' : outcomeOf(status);
      const parts = bounded(subjects).map((part) => withoutSecretPath(part, outcome));
      const written = (async (): Promise<void> => {
        const target = (await Promise.all(parts.map((part) => this.#withoutSecrets(part, token)))).join(' ');
        // A follower may have learnt of a new token only while it served the request.
        const holder = (await early) ?? (outcome === 'success' ? await lookUp() : undefined);
        const namespace = named ?? (holder?.namespace === DEFAULT ? undefined : holder?.namespace);
        const line = JSON.stringify({
          time,
          accessor: holder?.accessor ?? null,
          source,
          via,
          operation,
          target,
          namespace,
          outcome,
          status,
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
      this.#logFailure(error);
    }
  }
}

function bounded(subjects: readonly string[]): readonly string[] {
  const more = subjects.length - MAX_PARTS;
  return more > 0 ? [...subjects.slice(0, MAX_PARTS), `and ${more} more`] : subjects;
}

function withoutSecretPath(part: string, outcome: Outcome): string {
  const path = part.replace(SECRET_PATH, `$1${HIDDEN}`);
  return outcome === 'success' ? path : path.replace(DOUBTFUL_PATH, `$1${HIDDEN}`);
}

function outcomeOf(status: Summary['status']): Outcome {
  if (status === undefined || status === 'canceled') return 'abandoned';
  if (status === 401 || status === 403 || status === 'permission_denied') return 'denied';
  return status === 'ok' || (typeof status === 'number' && status < 400) ? 'success' : 'failure';
}
