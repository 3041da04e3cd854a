import { setMaxListeners } from 'node:events';
import { create } from '@bufbuild/protobuf';
import { timestampFromDate } from '@bufbuild/protobuf/wkt';
import { type ControllerReport, ControllerReportSchema } from '../../gen/praetor/core/v1/controllers_pb.js';
import { sameData } from '../lib/collections/plain-data.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Metrics } from '../lib/telemetry/metrics.js';
import type { Clock } from '../lib/time/clock.js';
import type { Client } from '../resource/client.js';
import type { Target } from '../resource/contracts.js';
import { DEFAULT, describeKey, keyOf } from '../resource/naming.js';
import type { Resource, ResourceKey } from '../storage/resource.js';
import type { Controller, ControllerContext, Dependency } from './controller.js';
import { follow, type Source } from './follow.js';
import { type ReconcileResult, terminal } from './result.js';
import { type QueueOptions, WorkQueue } from './work-queue.js';

/** How often a mapper is tried on a resource as it was before a change. Nobody can mend that, so it is not for ever. */
const OLD_FORM_ATTEMPTS = 8;

/** For each running controller, by its name, how it is doing. */
export type Reports = Map<string, () => ControllerReport>;

/** All that a controller needs of its surroundings. */
export interface Environment {
  /** A client whose calls fail once the signal aborts: that is what keeps abandoned work from writing. */
  clientFor(signal: AbortSignal): Client;
  readonly run: ControllerContext['run'];
  readonly watch: Source['watch'];
  readonly clock: Clock;
  readonly log: Logger;
  readonly metrics: Metrics;
  readonly reports: Reports;
}

/** Runs one controller until the signal aborts. */
export function runController(controller: Controller, environment: Environment, signal: AbortSignal): void {
  new Runner(controller, environment, signal).start();
}

class Runner {
  readonly #log: Logger;
  readonly #reconciles: WorkQueue;
  /** Mappers may throw or hang too, so they get the same treatment, in a queue of their own. */
  readonly #mappings: WorkQueue;
  /** `start` may run for as long as the controller does. */
  readonly #startup: WorkQueue;
  #reconciled = 0;
  /** Those whose mappers last answered without a promise. */
  readonly #synchronous = new Set<Dependency>();

  constructor(
    private readonly controller: Controller,
    private readonly environment: Environment,
    private readonly signal: AbortSignal,
  ) {
    const { name, workers = 4, timeoutMs = 60_000 } = controller;
    setMaxListeners(0, signal);
    this.#log = environment.log.child({ controller: name });
    const options = { workers, timeoutMs, clock: environment.clock, log: this.#log, signal };
    this.#reconciles = new WorkQueue({
      ...options,
      ...measure(environment.metrics, name, () => this.#reconciles.depth),
    });
    this.#mappings = new WorkQueue(options);
    this.#startup = new WorkQueue({ ...options, timeoutMs: Number.POSITIVE_INFINITY });
  }

  start(): void {
    const { controller } = this;
    const context = this.#context(this.signal);
    this.environment.reports.set(controller.name, () => this.#report());
    this.signal.addEventListener('abort', () => this.environment.reports.delete(controller.name));
    const source = { watch: this.environment.watch, log: this.#log, signal: this.signal };
    void follow(controller.for, source, (before, after) => {
      const resource = after ?? before;
      const isIgnored = before && after && (this.#ignores(before, after) || this.#isOwnStatusWrite(before, after));
      if (resource && !isIgnored) this.#enqueue(resource.id);
    });
    for (const type of controller.owns ?? []) {
      void follow(type, source, (...resources) => {
        for (const resource of resources)
          if (resource?.owner?.type === controller.for.id) this.#enqueue(resource.owner);
      });
    }
    for (const [position, dependency] of (controller.watches ?? []).entries()) {
      void follow(dependency.type, source, (before, after) => {
        if (before && !this.#mapAtOnce(dependency, before, context))
          this.#map(position, dependency, before, OLD_FORM_ATTEMPTS);
        if (after && !this.#mapAtOnce(dependency, after, context))
          this.#map(position, dependency, after, Number.POSITIVE_INFINITY);
      });
    }
    if (controller.start)
      this.#startup.add('start', () => controller.start?.({ ...context, enqueue: (target) => this.#enqueue(target) }));
  }

  #report(): ControllerReport {
    const { name, for: type } = this.controller;
    const queues = [this.#reconciles, this.#mappings, this.#startup];
    const [last] = queues
      .flatMap(({ lastFailure }) => lastFailure ?? [])
      .sort((a, b) => b.time.getTime() - a.time.getTime());
    return create(ControllerReportSchema, {
      name,
      type: type.id,
      waiting: this.#reconciles.depth,
      failing: this.#reconciles.failing,
      reconciles: this.#reconciled,
      lastFailure: last && { key: last.key, message: last.message.slice(0, 1000), time: timestampFromDate(last.time) },
    });
  }

  // A mapper that last answered without a promise needs no worker and no timeout. If it fails, it gets both.
  #mapAtOnce(dependency: Dependency, resource: Resource, context: ControllerContext): boolean {
    if (!this.#synchronous.has(dependency)) return false;
    try {
      const targets = dependency.map(resource, context);
      if (targets instanceof Promise) {
        targets.catch(() => {});
        return false;
      }
      for (const target of targets) this.#enqueue(target, resource.id.namespace);
      return true;
    } catch {
      return false;
    }
  }

  #map(position: number, dependency: Dependency, resource: Resource, attempts: number): void {
    let attempt = 0;
    this.#mappings.add(
      `watches[${position}] ${describeKey(resource.id)} at version ${resource.version}`,
      async (signal) => {
        if (++attempt > attempts) return terminal('the mapper keeps failing on a form that the resource no longer has');
        const targets = dependency.map(resource, this.#context(signal));
        if (targets instanceof Promise) this.#synchronous.delete(dependency);
        else this.#synchronous.add(dependency);
        for (const target of await targets) this.#enqueue(target, resource.id.namespace);
        return undefined;
      },
    );
  }

  #enqueue(target: Target, namespace = ''): void {
    const key = keyOf(this.controller.for, target, namespace || DEFAULT);
    this.#reconciles.add(key.namespace ? `${key.namespace}/${key.name}` : key.name, (signal) =>
      this.#reconcile(key, signal),
    );
  }

  async #reconcile(key: ResourceKey, signal: AbortSignal): Promise<ReconcileResult | undefined> {
    const { controller } = this;
    const context = this.#context(signal);
    this.#reconciled++;
    const resource = await context.client.read(controller.for, key);
    if (!resource) return (await controller.reconcileAbsent?.({ ...context, key })) ?? undefined;
    const result = await controller.reconcile({
      ...context,
      resource,
      setStatus: (...conditions) => context.client.writeStatus(resource, controller.name, conditions),
    });
    return result ?? undefined;
  }

  #ignores(before: Resource, after: Resource): boolean {
    try {
      return this.controller.ignores?.(before, after) === true;
    } catch (error) {
      this.#log.warn({ err: error }, 'its "ignores" failed, so the change counts');
      return false;
    }
  }

  // Were these to count, a controller that reports each failure in its status would never back off.
  #isOwnStatusWrite(before: Resource, after: Resource): boolean {
    const others = ({ status }: Resource): object => ({ ...status, [this.controller.name]: undefined });
    return before.generation === after.generation && sameData(others(before), others(after));
  }

  #context(signal: AbortSignal): ControllerContext {
    return contextOf(this.environment, this.#log, signal);
  }
}

export function contextOf({ clientFor, clock, run }: Environment, log: Logger, signal: AbortSignal): ControllerContext {
  return {
    client: clientFor(signal),
    clock,
    log,
    signal,
    run: (command, input) => (signal.aborted ? Promise.reject(signal.reason) : run(command, input)),
  };
}

function measure(metrics: Metrics, controller: string, depth: () => number): Pick<QueueOptions, 'times' | 'failures'> {
  const labels = { controller };
  metrics.gauge({ name: 'controller.queue.depth', help: 'Resources that wait for a worker', labels, read: depth });
  return {
    times: metrics.timer({ name: 'controller.reconcile.time', help: 'Milliseconds that a reconcile took', labels }),
    failures: metrics.counter({ name: 'controller.reconcile.failures', help: 'Reconciles that failed', labels }),
  };
}
