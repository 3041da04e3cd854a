import type { ConnectionOptions } from 'node:tls';
import type { CheckResult } from '../../../gen/praetor/agent/v1/local_pb.js';
import type { Probe } from '../../../gen/praetor/catalog/v1/check_pb.js';
import { type CheckConfig, refusalOf } from '../../config/check-policy.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { type Clock, sleep } from '../../lib/time/clock.js';
import type { OwnCheck, Result } from '../local/local-state.js';
import { type AliasSources, followAlias } from './alias.js';
import { firstBytes } from './output.js';
import { probeOnce } from './probe.js';

const SHORTEST_INTERVAL_MS = 1000;
const SHORTEST_REAP_MS = 60_000;

export interface RunEnvironment extends AliasSources, CheckConfig {
  readonly clock: Clock;
  readonly log: Logger;
  tlsFor(probe: Probe): ConnectionOptions;
}

interface RunEvents {
  changed(what: 'check' | 'output'): void;
  /** Called when the check has been critical for its DeregisterCriticalServiceAfter. */
  giveUp(): void;
}

/** Keeps one check's result up to date, until it is stopped. */
export class CheckRun {
  readonly #lifetime = new AbortController();
  readonly #maxOutputBytes: number;
  #cancelExpiry: (() => void) | undefined;
  #cancelReaping: (() => void) | undefined;

  /** `remembered` is its last result from before a restart. */
  constructor(
    private readonly check: OwnCheck,
    private readonly environment: RunEnvironment,
    private readonly events: RunEvents,
    remembered: CheckResult | undefined,
  ) {
    const { probe } = check.definition;
    const { type } = check.definition.check;
    this.#maxOutputBytes = Math.min(probe.outputMaxSize || Number.POSITIVE_INFINITY, environment.maxOutputBytes);
    const refusal = refusalOf(check, environment.scripts);
    if (remembered) {
      const hasLapsed = type === 'ttl' && environment.clock.now().getTime() > remembered.time + probe.ttlMs;
      check.result = hasLapsed ? lapsed(remembered) : { status: remembered.status, output: remembered.output };
    }
    check.isUnknown = remembered?.time === 0 && !refusal;
    if (refusal) check.result = { status: 'critical', output: refusal };
    else if (type === 'ttl') this.#awaitReport();
    else if (type === 'alias') followAlias(check, environment, (result) => this.#take(result), this.#lifetime.signal);
    // A result from before a restart is refreshed at once. New checks start after a random delay, so that they do not
    // all run together.
    else if (probe.intervalMs > 0) void this.#poll(remembered ? 0 : Math.random());
  }

  /** Restarts the timers, because the check was registered again. A restarted application gets its full TTL. */
  renew(): void {
    this.#spare();
    const { type } = this.check.definition.check;
    if (type === 'ttl') this.#awaitReport();
    // An alias check has no further result until its target changes, so the timer is started here.
    if (type === 'alias') this.#startDeregisterTimer();
  }

  /** For a TTL check. */
  report({ status, output }: Result): void {
    this.#awaitReport();
    this.#take({ status, output: firstBytes(output, this.#maxOutputBytes) });
  }

  stop(): void {
    this.#lifetime.abort();
    this.#cancelExpiry?.();
    this.#cancelReaping?.();
  }

  #awaitReport(): void {
    this.#cancelExpiry?.();
    if (this.#lifetime.signal.aborted) return;
    this.#cancelExpiry = this.environment.clock.after(this.check.definition.probe.ttlMs, () =>
      this.#take(lapsed(this.check.result)),
    );
  }

  async #poll(shareOfFirstInterval: number): Promise<void> {
    const { signal } = this.#lifetime;
    const { probe, check, successBeforePassing, failuresBeforeWarning, failuresBeforeCritical } = this.check.definition;
    const intervalMs = Math.max(probe.intervalMs, SHORTEST_INTERVAL_MS);
    // The first result is applied at once, whether it passes or fails.
    let successes = successBeforePassing;
    let failures = failuresBeforeCritical;
    if (shareOfFirstInterval > 0) await sleep(this.environment.clock, intervalMs * shareOfFirstInterval, signal);
    while (!signal.aborted) {
      const result = await probeOnce(
        check.type,
        { ...probe, tls: this.environment.tlsFor(probe) },
        this.#maxOutputBytes,
        signal,
      );
      [successes, failures] = result.status === 'critical' ? [0, failures + 1] : [successes + 1, 0];
      const isSettled = failures === 0 ? successes >= successBeforePassing : failures >= failuresBeforeCritical;
      if (isSettled) this.#take(result);
      else if (failures >= Math.max(1, failuresBeforeWarning) && this.check.result.status !== 'critical')
        this.#take({ ...result, status: 'warning' });
      await sleep(this.environment.clock, intervalMs, signal);
    }
  }

  #take({ status, output: given }: Result): void {
    const { result: before, definition } = this.check;
    const output = this.environment.discardsOutput ? '' : given.toWellFormed();
    if (this.#lifetime.signal.aborted) return;
    this.check.result = { status, output };
    this.check.isUnknown = false;
    this.#startDeregisterTimer();
    if (status === before.status && output === before.output) return;
    if (status !== before.status)
      this.environment.log[status === 'passing' ? 'info' : 'warn'](
        { check: definition.check.id },
        `the check is now ${status}`,
      );
    this.events.changed(status === before.status && before.output !== '' ? 'output' : 'check');
  }

  #spare(): void {
    this.#cancelReaping?.();
    this.#cancelReaping = undefined;
  }

  // Starts the timer for DeregisterCriticalServiceAfter. Only a real result starts it, because a new check is also
  // critical, and may wait a whole interval for its first run.
  #startDeregisterTimer(): void {
    const { check, probe } = this.check.definition;
    const { clock, log } = this.environment;
    if (this.check.result.status !== 'critical') this.#spare();
    else if (check.serviceId && probe.deregisterCriticalServiceAfterMs > 0) {
      const waitMs = Math.max(probe.deregisterCriticalServiceAfterMs, SHORTEST_REAP_MS);
      this.#cancelReaping ??= clock.after(waitMs, () => {
        log.warn(
          { service: check.serviceId, check: check.id },
          'deregistering a service that has been critical for too long',
        );
        this.events.giveUp();
      });
    }
  }
}

const LAPSED = 'TTL expired';

function lapsed({ output }: Result): Result {
  if (output.startsWith(LAPSED)) return { status: 'critical', output };
  return { status: 'critical', output: output ? `${LAPSED} (last output before timeout follows): ${output}` : LAPSED };
}
