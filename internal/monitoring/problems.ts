// An agent checks itself every second. What it finds goes to the log, to a metric and to `praetor doctor`.
import { create } from '@bufbuild/protobuf';
import { type Problem, ProblemSchema } from '../../gen/praetor/monitoring/v1/monitoring_pb.js';
import { failureLogger } from '../lib/async/repeat.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Metrics } from '../telemetry/metrics.js';

const REMINDER_MS = 10 * 60_000;

/** Each has a section of this name in docs/runbook.md. */
export type CheckName =
  | 'backup'
  | 'certificate'
  | 'clock'
  | 'controller'
  | 'disk-space'
  | 'exposure'
  | 'failed-server'
  | 'follower-lag'
  | 'leader'
  | 'memory'
  | 'migration'
  | 'overload'
  | 'quorum'
  | 'quota'
  | 'saturation'
  | 'slow-disk'
  | 'spare-servers'
  | 'stall'
  | 'store'
  | 'version';

export interface Finding {
  /** See `Problem`. */
  readonly subject?: string;
  /** A notice is worth knowing, and is no trouble. */
  readonly severity: 'error' | 'warning' | 'notice';
  /** What is wrong, as a sentence in lower case without its full stop. */
  readonly summary: string;
  /** What to do, in whole sentences. */
  readonly advice: string;
}

export interface Check {
  readonly name: CheckName;
  /** A finding becomes a problem once it has lasted this long. */
  readonly afterMs?: number;
  /** A problem is over once it has not been found for this long. */
  readonly clearsAfterMs?: number;
  /** How often it is logged again while it lasts. */
  readonly reminderMs?: number;
  /** Undefined means that it cannot tell, because this server does not lead. Its problems are then dropped. */
  find(): readonly Finding[] | undefined | Promise<readonly Finding[] | undefined>;
  /** What the log says when a problem is over. */
  over(subject: string): string;
}

/** The times are `performance.now()` values. */
interface Tracked {
  finding: Finding;
  readonly foundAt: number;
  lastFoundAt: number;
  /** Absent until the finding has become a problem. */
  logged: { readonly at: number; readonly severity: Finding['severity'] } | undefined;
}

export function problemOf(check: CheckName, finding: Finding, node: string, since = 0): Problem {
  return create(ProblemSchema, { ...finding, check, node, since });
}

export class ProblemMonitor {
  readonly #tracked = new Map<Check, Map<string, Tracked>>();
  readonly #running = new Set<Check>();
  readonly #logFailure: (error: unknown) => void;
  #isStopped = false;

  constructor(
    private readonly node: string,
    private readonly log: Logger,
    metrics: Metrics,
  ) {
    this.#logFailure = failureLogger(log, 'debug', "one of the agent's checks of itself has failed");
    metrics.gauges('problems', () => {
      const problems = this.problems();
      return [...new Set([...this.#tracked.keys()].map(({ name }) => name))].map((check) => ({
        labels: { check },
        value: problems.filter((problem) => problem.check === check).length,
      }));
    });
  }

  add(...checks: Check[]): void {
    for (const check of checks) this.#tracked.set(check, new Map());
  }

  problems(): Problem[] {
    return [...this.#tracked].flatMap(([{ name }, tracked]) =>
      [...tracked.values()].flatMap(({ finding, foundAt, logged }) =>
        logged ? [problemOf(name, finding, this.node, Date.now() - (performance.now() - foundAt))] : [],
      ),
    );
  }

  /** Runs each check that is not still running. A slow one holds up no other. */
  async checkAll(now = performance.now()): Promise<void> {
    const run = async (check: Check, tracked: Map<string, Tracked>): Promise<void> => {
      this.#running.add(check);
      try {
        const findings = await check.find();
        if (this.#isStopped) return;
        if (findings) this.#update(check, tracked, findings, now);
        else this.#forget(check, tracked);
      } catch (error) {
        this.#logFailure(error);
      } finally {
        this.#running.delete(check);
      }
    };
    await Promise.all([...this.#tracked].filter(([check]) => !this.#running.has(check)).map((each) => run(...each)));
  }

  /** An agent that is stopping loses its leader and its servers, and that is no problem. */
  stop(): void {
    this.#isStopped = true;
  }

  #forget({ name }: Check, tracked: Map<string, Tracked>): void {
    for (const { finding, logged } of tracked.values())
      if (logged)
        this.log.info({ dropped: name }, `only the leader can tell whether this still holds: ${finding.summary}`);
    tracked.clear();
  }

  #update(check: Check, tracked: Map<string, Tracked>, findings: readonly Finding[], now: number): void {
    const { name, afterMs = 0, clearsAfterMs = 0, reminderMs = REMINDER_MS } = check;
    for (const finding of findings) {
      const { subject = '', severity, summary, advice } = finding;
      const entry = tracked.get(subject) ?? { finding, foundAt: now, lastFoundAt: now, logged: undefined };
      tracked.set(subject, Object.assign(entry, { finding, lastFoundAt: now }));
      const { logged, foundAt } = entry;
      const isWorse = severity === 'error' && logged?.severity !== 'error';
      if (logged ? !isWorse && now - logged.at < reminderMs : now - foundAt < afterMs) continue;
      entry.logged = { at: now, severity };
      this.log[severity === 'error' ? 'error' : 'warn']({ problem: name }, `${summary}. ${advice}`);
    }
    for (const [subject, { logged, foundAt, lastFoundAt }] of tracked) {
      if (lastFoundAt === now || (logged && now - lastFoundAt < clearsAfterMs)) continue;
      tracked.delete(subject);
      if (logged) this.log.info({ resolved: name, seconds: Math.round((now - foundAt) / 1000) }, check.over(subject));
    }
  }
}
