import type { Logger } from '../../lib/telemetry/logger.js';
import { LoadTable } from '../../monitoring/load-table.js';
import { ProblemMonitor } from '../../monitoring/problems.js';
import { RuntimeMonitor } from '../../monitoring/runtime.js';
import type { Metrics } from '../../telemetry/metrics.js';

const TICK_MS = 1000;

/** What an agent observes of itself. Once a second it takes samples, and runs its checks. */
export class Monitoring {
  readonly load = new LoadTable();
  readonly problems: ProblemMonitor;
  readonly runtime: RuntimeMonitor;
  readonly #samplers: ((elapsedMs: number) => void)[] = [];
  #timer: NodeJS.Timeout | undefined;

  constructor(
    node: string,
    private readonly metrics: Metrics,
    log: Logger,
  ) {
    this.problems = new ProblemMonitor(node, log, metrics);
    this.runtime = new RuntimeMonitor(metrics);
  }

  /** `sample` is called every second, with the time since its last call. */
  onTick(sample: (elapsedMs: number) => void): void {
    this.#samplers.push(sample);
  }

  start(): void {
    this.runtime.start();
    let last = performance.now();
    this.#timer = setInterval(() => {
      const elapsedMs = performance.now() - last;
      last += elapsedMs;
      this.runtime.sample(elapsedMs - TICK_MS);
      this.metrics.collect();
      for (const sample of this.#samplers) sample(elapsedMs);
      void this.problems.checkAll();
    }, TICK_MS).unref();
    void this.problems.checkAll();
  }

  stop(): void {
    clearInterval(this.#timer);
    this.problems.stop();
    this.runtime.stop();
  }
}
