import { type EventLoopUtilization, monitorEventLoopDelay, PerformanceObserver, performance } from 'node:perf_hooks';
import { heapLimitBytes } from '../lib/process/memory.js';
import type { Metrics } from '../telemetry/metrics.js';

/** Node.js measures how late a timer of this period fires. A shorter one would cost an idle agent more. */
const RESOLUTION_MS = 100;

/** Measures the thread that the agent runs in. */
export class RuntimeMonitor {
  /** Both are about the time between the last two calls of `sample`. */
  longestStallMs = 0;
  busyShare = 0;
  readonly #delays = monitorEventLoopDelay({ resolution: RESOLUTION_MS });
  readonly #collections: PerformanceObserver;
  #utilization: EventLoopUtilization = performance.eventLoopUtilization();

  constructor(private readonly metrics: Metrics) {
    let [runs, pauseMs] = [0, 0];
    this.#collections = new PerformanceObserver((list) => {
      for (const { duration } of list.getEntries()) [runs, pauseMs] = [runs + 1, pauseMs + duration];
    });
    metrics.gauge('runtime.total_gc_runs', () => runs);
    metrics.gauge('runtime.total_gc_pause_ns', () => Math.round(pauseMs * 1e6));
    metrics.gauge('runtime.alloc_bytes', () => process.memoryUsage().heapUsed);
    metrics.gauge('runtime.heap_limit_bytes', heapLimitBytes);
    metrics.gauge('runtime.sys_bytes', () => process.memoryUsage.rss());
  }

  start(): void {
    this.#utilization = performance.eventLoopUtilization();
    this.#delays.enable();
    this.#collections.observe({ type: 'gc' });
  }

  /** `latenessMs` is how late this call is. The histogram misses a stall that begins right after it was reset. */
  sample(latenessMs: number): void {
    const before = this.#utilization;
    this.#utilization = performance.eventLoopUtilization();
    this.busyShare = performance.eventLoopUtilization(this.#utilization, before).utilization || 0;
    this.longestStallMs = Math.max(0, latenessMs, this.#delays.max / 1e6 - RESOLUTION_MS);
    this.#delays.reset();
    this.metrics.timer('raft.thread.main.saturation').add(this.busyShare);
    this.metrics.timer('runtime.event_loop_delay').add(this.longestStallMs);
  }

  stop(): void {
    this.#delays.disable();
    this.#collections.disconnect();
  }
}
