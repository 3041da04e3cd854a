import { setMaxListeners } from 'node:events';
import { sameData } from '../lib/collections/plain-data.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Target } from '../resource/contracts.js';
import { DEFAULT, keyOf, WILDCARD } from '../resource/naming.js';
import { packStatus } from '../resource/typed-status.js';
import { inVersion, type Resource, type ResourceKey } from '../storage/resource.js';
import type { Metrics } from '../telemetry/metrics.js';
import type { Controller, ControllerContext } from './controller.js';
import { contextOf, type Environment } from './environment.js';
import { EventRecorder } from './event-recorder.js';
import { follow } from './follow.js';
import { MapperQueue } from './mapper-queue.js';
import { addReport } from './reports.js';
import type { ReconcileResult } from './result.js';
import { type QueueOptions, type Unfinished, WorkQueue } from './work-queue.js';

/** A mapper that keeps failing always has work left, so the resources that are remembered for it are limited. */
const MOST_REMEMBERED = 10_000;

/** Runs one controller until the signal aborts. */
export function runController(
  controller: Controller,
  environment: Environment,
  signal: AbortSignal,
  unfinished: Unfinished,
): void {
  new Runner(controller, environment, signal, unfinished).start();
}

class Runner {
  readonly #log: Logger;
  readonly #events: EventRecorder;
  readonly #reconciles: WorkQueue;
  readonly #mappers: MapperQueue;
  /** For work that has no timeout: `start`, which may run for as long as the controller does, and a resync. */
  readonly #background: WorkQueue;
  #reconciled = 0;
  /** The resources that are being reconciled, by their keys in the queue. */
  readonly #running = new Map<string, ResourceKey>();
  /**
   * The resources whose reconciles ended while a mapper had work left. They may have read a version that the mapper
   * will skip.
   */
  readonly #endedMeanwhile = new Map<string, ResourceKey>();
  /** Set if there were too many of those to remember. A skipped version then reconciles every resource. */
  #hasOverflowed = false;

  constructor(
    private readonly controller: Controller,
    private readonly environment: Environment,
    private readonly signal: AbortSignal,
    unfinished: Unfinished,
  ) {
    const { name, workers = 4, timeoutMs = 60_000 } = controller;
    setMaxListeners(0, signal);
    this.#log = environment.log.child({ controller: name });
    this.#events = new EventRecorder(environment.clientFor(signal), name, signal, this.#log);
    const options = { workers, timeoutMs, clock: environment.clock, log: this.#log, signal };
    this.#reconciles = new WorkQueue({
      ...options,
      unfinished,
      ...measure(environment.metrics, name, () => this.#reconciles.depth + this.#mappers.queue.depth),
    });
    this.#mappers = new MapperQueue({
      ...options,
      contextFor: (attempt) => this.#context(attempt),
      enqueue: (target, namespace) => this.#enqueue(target, namespace),
      skippedVersions: () => this.#reconcileAgain(),
    });
    this.#background = new WorkQueue({ ...options, timeoutMs: Number.POSITIVE_INFINITY });
  }

  start(): void {
    const { controller } = this;
    const context = this.#context(this.signal);
    const queues = [this.#reconciles, this.#mappers.queue, this.#background];
    const reporter = { name: controller.name, type: controller.for.id, queues, runs: () => this.#reconciled };
    addReport(this.environment.reports, reporter, this.signal);
    const source = { watch: this.environment.watch, log: this.#log, signal: this.signal };
    void follow(controller.for, source, (before, after) => {
      const resource = after ?? before;
      const isIgnored = before && after && (this.#ignores(before, after) || this.#isOwnStatusWrite(before, after));
      if (resource && !isIgnored) this.#enqueue(resource.id);
    });
    for (const type of controller.owns ?? []) {
      void follow(type, source, (...resources) => {
        // The owner may have been named in another version of its kind.
        for (const resource of resources)
          if (resource?.owner && inVersion(resource.owner.type, controller.for.version) === controller.for.id)
            this.#enqueue(resource.owner);
      });
    }
    for (const [position, dependency] of (controller.watches ?? []).entries()) {
      const label = `watches[${position}]`;
      void follow(dependency.type, source, (before, after) => this.#mappers.add(label, dependency, before, after));
    }
    if (controller.start)
      this.#background.add('start', () =>
        controller.start?.({ ...context, enqueue: (target) => this.#enqueue(target) }),
      );
  }

  #enqueue(target: Target, namespace = ''): void {
    const key = keyOf(this.controller.for, target, namespace || DEFAULT);
    const name = key.namespace ? `${key.namespace}/${key.name}` : key.name;
    this.#reconciles.add(name, async (signal) => {
      this.#running.set(name, key);
      try {
        return await this.#reconcile(key, signal);
      } finally {
        this.#running.delete(name);
        if (this.#mappers.isIdle) this.#forgetEnded();
        else if (this.#endedMeanwhile.size < MOST_REMEMBERED) this.#endedMeanwhile.set(name, key);
        else this.#hasOverflowed = true;
      }
    });
  }

  /** Enqueues every resource whose reconcile may have read a version that a mapper has skipped. */
  #reconcileAgain(): void {
    for (const key of [...this.#running.values(), ...this.#endedMeanwhile.values()]) this.#enqueue(key);
    if (this.#hasOverflowed)
      this.#background.add('resync', async (signal) => {
        const all = await this.#context(signal).client.list(this.controller.for, { namespace: WILDCARD });
        for (const { id } of all) this.#enqueue(id);
      });
    this.#forgetEnded();
  }

  #forgetEnded(): void {
    this.#endedMeanwhile.clear();
    this.#hasOverflowed = false;
  }

  async #reconcile(key: ResourceKey, signal: AbortSignal): Promise<ReconcileResult | undefined> {
    const { controller } = this;
    const context = this.#context(signal);
    this.#reconciled++;
    const resource = await context.client.read(controller.for, key);
    if (!resource) return (await controller.reconcileAbsent?.({ ...context, key })) ?? undefined;
    const { client } = context;
    try {
      const result = await controller.reconcile({
        ...context,
        resource,
        setStatus: (...conditions) => client.writeStatus(resource, controller.name, conditions),
        setTypedStatus: async (data, ...conditions) =>
          client.writeStatus(resource, controller.name, conditions, packStatus(controller.for, data)),
        recordEvent: (event) => this.#events.record(resource.id, event),
      });
      if (result?.kind === 'terminal') this.#events.recordFailure(resource, result.reason);
      return result ?? undefined;
    } catch (error) {
      if (!this.signal.aborted) this.#events.recordFailure(resource, error);
      throw error;
    }
  }

  #ignores(before: Resource, after: Resource): boolean {
    try {
      return this.controller.ignoresChange?.(before, after) === true;
    } catch (error) {
      this.#log.warn({ err: error }, 'its "ignoresChange" failed, so the change counts');
      return false;
    }
  }

  // A controller's own status writes do not requeue the resource. Otherwise one that reports each failure in its status
  // would never back off.
  #isOwnStatusWrite(before: Resource, after: Resource): boolean {
    const others = ({ status }: Resource): object => ({ ...status, [this.controller.name]: undefined });
    const isSame =
      before.generation === after.generation &&
      before.owner?.uid === after.owner?.uid &&
      sameData(before.labels, after.labels);
    return isSame && sameData(others(before), others(after));
  }

  #context(signal: AbortSignal): ControllerContext {
    return contextOf(this.environment, this.#log, signal);
  }
}

function measure(metrics: Metrics, controller: string, depth: () => number): Pick<QueueOptions, 'times' | 'failures'> {
  const labels = { controller };
  metrics.gauge('controller.queue.depth', depth, labels);
  return {
    times: metrics.timer('controller.reconcile.time', labels),
    failures: metrics.counter('controller.reconcile.failures', labels),
  };
}
