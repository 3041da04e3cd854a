import type { Target } from '../resource/contracts.js';
import { describeKey } from '../resource/naming.js';
import type { Resource } from '../storage/resource.js';
import type { ControllerContext, Dependency } from './controller.js';
import { type ReconcileResult, terminal } from './result.js';
import { type QueueOptions, WorkQueue } from './work-queue.js';

/**
 * How many times a mapper is tried on an old version of a resource. Nobody can fix an old version, so the retries are
 * limited.
 */
const FORMER_VERSION_ATTEMPTS = 8;

/** The changes of one watched resource that have yet to be mapped. Each version is removed once it is mapped. */
interface Unmapped {
  /** The resource as it was before the first of them. */
  before: Resource | undefined;
  /** The resource as it is after the last of them. */
  after: Resource | undefined;
  /** A version between those two was replaced before it could be mapped. */
  hasSkipped: boolean;
  failures: number;
}

export interface MapperQueueOptions extends QueueOptions {
  contextFor(signal: AbortSignal): ControllerContext;
  enqueue(target: Target, namespace: string): void;
  /**
   * Called when a version was skipped. Its targets are unknown, so every resource whose reconcile may have read it must
   * be reconciled again.
   */
  skippedVersions(): void;
}

/**
 * Calls the mappers of a controller's `watches`. A mapper may fail or hang, so it gets a worker, a timeout and retries,
 * as a reconcile does. The queue has one item for each watched resource, however often that changes.
 */
export class MapperQueue {
  readonly queue: WorkQueue;
  readonly #unmapped = new Map<string, Unmapped>();
  /** The mappers whose last call returned no promise. They are called at once, without a worker or a timeout. */
  readonly #synchronous = new Set<Dependency>();
  readonly #context: ControllerContext;

  constructor(private readonly options: MapperQueueOptions) {
    this.queue = new WorkQueue(options);
    this.#context = options.contextFor(options.signal);
  }

  get isIdle(): boolean {
    return this.#unmapped.size === 0;
  }

  /** `label` distinguishes the dependency from the controller's other dependencies. */
  add(label: string, dependency: Dependency, former: Resource | undefined, latest: Resource | undefined): void {
    const before = former && !this.#mapAtOnce(dependency, former) ? former : undefined;
    const after = latest && !this.#mapAtOnce(dependency, latest) ? latest : undefined;
    const resource = latest ?? former;
    if (!resource || (!before && !after && this.isIdle)) return;
    const key = `${label} ${describeKey(resource.id)}`;
    const unmapped = this.#unmapped.get(key) ?? { before: undefined, after: undefined, hasSkipped: false, failures: 0 };
    // `before` is the version that `unmapped.after` held. If an older version is still waiting, this one is skipped.
    if (before && unmapped.before) unmapped.hasSkipped = true;
    unmapped.before ??= before;
    unmapped.after = after;
    if (!unmapped.before && !after && !this.#unmapped.has(key)) return;
    this.#unmapped.set(key, unmapped);
    this.queue.add(key, (signal) => this.#map(key, dependency, signal));
  }

  #mapAtOnce(dependency: Dependency, resource: Resource): boolean {
    if (!this.#synchronous.has(dependency)) return false;
    try {
      const targets = dependency.map(resource, this.#context);
      if (targets instanceof Promise) {
        this.#synchronous.delete(dependency);
        targets.catch(() => {});
        return false;
      }
      for (const target of targets) this.options.enqueue(target, resource.id.namespace);
      return true;
    } catch {
      // The queue calls the mapper again, and reports the failure.
      return false;
    }
  }

  async #map(key: string, dependency: Dependency, signal: AbortSignal): Promise<ReconcileResult | undefined> {
    const unmapped = this.#unmapped.get(key);
    if (!unmapped) return undefined;
    const { before, after } = unmapped;
    // A failure on one version must not keep the other from being mapped.
    const [former, latest] = await Promise.allSettled(
      [before, after].map((each) => this.#call(dependency, each, signal)),
    );
    const isGivenUp = former?.status === 'rejected' && ++unmapped.failures >= FORMER_VERSION_ATTEMPTS;
    if (before && (former?.status === 'fulfilled' || isGivenUp)) [unmapped.before, unmapped.failures] = [undefined, 0];
    if (latest?.status === 'fulfilled' && unmapped.after === after) unmapped.after = undefined;
    if (unmapped.hasSkipped) this.options.skippedVersions();
    unmapped.hasSkipped = false;
    if (!unmapped.before && !unmapped.after) this.#unmapped.delete(key);
    if (latest?.status === 'rejected') throw latest.reason;
    if (isGivenUp) return terminal('the mapper keeps failing on a version that the resource no longer has');
    if (former?.status === 'rejected') throw former.reason;
    return undefined;
  }

  async #call(dependency: Dependency, resource: Resource | undefined, signal: AbortSignal): Promise<void> {
    if (!resource) return;
    const targets = dependency.map(resource, this.options.contextFor(signal));
    if (targets instanceof Promise) this.#synchronous.delete(dependency);
    else this.#synchronous.add(dependency);
    for (const target of await targets) this.options.enqueue(target, resource.id.namespace);
  }
}
