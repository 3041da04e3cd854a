import { LRUCache } from 'lru-cache';
import { failureLogger } from '../lib/async/repeat.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { TokenBucket } from '../lib/time/token-bucket.js';
import type { Call } from '../resource/access.js';
import type { Metrics } from '../telemetry/metrics.js';
import { Shed } from './shed.js';

/** The kinds of limit, in the order in which they are checked. */
const STAGES = ['global', 'ip', 'partition', 'namespace', 'identity'] as const;
/** The limit for each rule. An evicted bucket starts full again, but a busy bucket is never the least recently used. */
const MAX_BUCKETS = 16_384;

/** Requests a second, counted separately for each source, namespace or token. A negative rate means no limit. */
export interface RateRule {
  readonly stage: (typeof STAGES)[number];
  /** It counts only the requests of this class, such as "kv". */
  readonly rateLimitClass?: string | undefined;
  /** If false, requests over the limit are only reported. */
  readonly isEnforced: boolean;
  readonly readRate: number;
  readonly writeRate: number;
}

/** One request. */
interface Usage {
  readonly call: Call;
  /** The IP address that its connection is from. */
  readonly source: string;
  /** A route's path or an RPC's name. */
  readonly operation: string;
  readonly rateLimitClass: string | undefined;
  readonly isWrite: boolean;
}

interface LimiterOptions {
  readonly metrics: Metrics;
  readonly log: Logger;
  isLeader(): boolean;
  /** Returns undefined for an invalid token, so that it cannot use up a namespace's budget. */
  identify(call: Call): { readonly namespace: string; readonly accessor: string } | undefined;
}

interface Metered extends RateRule {
  readonly buckets: LRUCache<string, TokenBucket>;
}

/** A server's rate limits. A request is counted by the one server that takes it from a client or an agent. */
export class RateLimiter {
  readonly #byOrigin = new Map<string, readonly Metered[]>();
  readonly #logFailure: (reason: string) => void;
  #rules: readonly Metered[] = [];
  #isOff = false;

  constructor(private readonly options: LimiterOptions) {
    this.#logFailure = failureLogger(options.log, 'warn', 'a rate limit was exceeded');
  }

  get isActive(): boolean {
    return this.#rules.length > 0;
  }

  /**
   * Sets the rules from the agent's configuration. With undefined, all rate limiting is off, including rules from
   * config entries.
   */
  configure(rules: readonly RateRule[] | undefined): void {
    this.#isOff = rules === undefined;
    this.setRules('', rules ?? []);
  }

  /** Replaces those that came from one config entry. */
  setRules(origin: string, rules: readonly RateRule[]): void {
    const metered = rules.map((rule) => ({
      ...rule,
      buckets: new LRUCache<string, TokenBucket>({ maxSize: MAX_BUCKETS, sizeCalculation: () => 1 }),
    }));
    if (rules.length > 0) this.#byOrigin.set(origin, metered);
    else this.#byOrigin.delete(origin);
    const all = this.#isOff ? [] : [...this.#byOrigin.values()].flat();
    this.#rules = all.sort((a, b) => STAGES.indexOf(a.stage) - STAGES.indexOf(b.stage));
  }

  /**
   * Throws if the request is over a limit. A refused request is not counted, so one source's flood cannot use up the
   * shared budgets.
   */
  charge(usage: Usage): void {
    const { call, source, rateLimitClass, isWrite } = usage;
    const passed: TokenBucket[] = [];
    let who: ReturnType<LimiterOptions['identify']>;
    for (const rule of this.#rules) {
      const rate = isWrite ? rule.writeRate : rule.readRate;
      if (rate < 0 || (rule.rateLimitClass && rule.rateLimitClass !== rateLimitClass)) continue;
      if (rule.stage === 'namespace' || rule.stage === 'identity') who ??= this.options.identify(call);
      const subject = {
        global: '',
        ip: source,
        partition: '',
        namespace: isAnonymous(call, who?.accessor) ? '' : who?.namespace,
        identity: who?.accessor,
      }[rule.stage];
      if (subject === undefined) continue;
      const key = `${isWrite} ${subject.slice(0, 128)}`;
      const bucket = rule.buckets.get(key) ?? new TokenBucket(rate, rate > 0 ? Math.max(1, rate) : 0);
      rule.buckets.set(key, bucket);
      if (bucket.hasRoom()) passed.push(bucket);
      else this.#exceeded(rule, usage);
    }
    for (const bucket of passed) bucket.take();
  }

  #exceeded({ stage, rateLimitClass, isEnforced }: RateRule, { call, source, operation, isWrite }: Usage): void {
    const type = `${stage}${rateLimitClass ? `.${rateLimitClass}` : ''}/${isWrite ? 'write' : 'read'}`;
    const labels = { limit_type: type, op: operation, mode: isEnforced ? 'enforcing' : 'permissive' };
    this.options.metrics.counter('rpc.rate_limit.exceeded', labels).add();
    this.#logFailure(`${type}, ${labels.mode}${stage === 'ip' ? `, by ${source}` : ''}`);
    if (!isEnforced) return;
    const isOnlyHere = (isWrite || call.consistency === 'consistent') && this.options.isLeader();
    const advice = isOnlyHere ? 'try again later' : 'try again later, or on another server';
    throw new Shed(!isOnlyHere, `rate limit exceeded (${type}): ${advice}`);
  }
}

/**
 * With ACLs, callers with no token have a separate budget, so that they cannot use up that of the default namespace.
 */
function isAnonymous({ caller: { token } }: Call, accessor: string | undefined): boolean {
  return Boolean(accessor) && (token === '' || token === 'anonymous');
}
