import type { Writable } from 'node:stream';
import { typeUrlOf } from './envoy.js';
import { KINDS, type Kind, type Packed, type Resources } from './resources.js';
import { type Request, Subscription, type Variant } from './subscription.js';

/** A cluster stays for this long after its last use, for the routes that still lead to it to be replaced first. */
const LINGER_MS = 3000;
/** Listeners and routes wait for at most this long for a new cluster's instances to be asked for. */
const WARMING_MS = 500;

/** Sends updates to one client, in an order that drops no traffic. A slow client gets only the latest state. */
export class Delivery {
  readonly #subscriptions = new Map<Kind, Subscription>();
  readonly #lingering = new Map<string, { cluster: Packed; endpoints: Packed | undefined; until: number }>();
  /** The clusters that were just sent, with when to stop waiting for each. */
  readonly #warming = new Map<string, number>();
  /** The clusters that were sent before any instances were asked for. */
  readonly #early = new Set<string>();
  #resources: Resources | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly stream: Writable,
    private readonly variant: Variant,
    private readonly signal: AbortSignal,
  ) {
    stream.on('drain', this.send);
    signal.addEventListener('abort', () => clearTimeout(this.#timer));
  }

  namesOf(kind: Kind): Iterable<string> {
    return this.#subscriptions.get(kind)?.names ?? [];
  }

  /** Returns the kind of resource whose names it changes, if it does. Other kinds than ours get no answer. */
  take(request: Request): Kind | undefined {
    const kind = KINDS.find((each) => typeUrlOf(each) === request.typeUrl);
    if (!kind) return undefined;
    const subscription = this.#subscriptions.get(kind) ?? new Subscription(kind, this.variant);
    this.#subscriptions.set(kind, subscription);
    const hasChanged = subscription.take(request);
    if (kind === 'endpoints') {
      for (const cluster of this.#early) subscription.sent.delete(cluster);
      this.#early.clear();
    }
    return hasChanged ? kind : undefined;
  }

  offer(resources: Resources): void {
    for (const [name, cluster] of this.#resources?.of('cluster') ?? [])
      if (!resources.of('cluster').has(name))
        this.#lingering.set(name, {
          cluster,
          endpoints: this.#resources?.of('endpoints').get(name),
          until: performance.now() + LINGER_MS,
        });
    this.#resources = resources;
    this.send();
  }

  readonly send = (): void => {
    if (!this.#resources || this.signal.aborted || this.stream.writableNeedDrain) return;
    const now = performance.now();
    for (const [name, { until }] of this.#lingering) if (until <= now) this.#lingering.delete(name);
    for (const kind of KINDS) {
      if (kind === 'listener' && this.#isWarming(now)) break;
      const subscription = this.#subscriptions.get(kind);
      const update = subscription?.update(this.#withLingering(kind, this.#resources.of(kind)));
      if (update) this.stream.write(update.response);
      if (kind === 'cluster')
        for (const name of update?.changed ?? []) this.#warm(name, subscription?.wantsAll === true, now);
    }
    clearTimeout(this.#timer);
    const deadlines = [...this.#warming.values(), ...[...this.#lingering.values()].map(({ until }) => until)];
    if (deadlines.length > 0) this.#timer = setTimeout(this.send, deadlines.reduce((a, b) => Math.min(a, b)) - now + 1);
  };

  /** Envoy uses a new or changed cluster only once it has been sent its instances, even if those are as before. */
  #warm(cluster: string, isAwaited: boolean, now: number): void {
    const endpoints = this.#subscriptions.get('endpoints');
    if (endpoints) endpoints.sent.delete(cluster);
    else this.#early.add(cluster);
    // The first listeners are asked for only once the clusters are ready.
    if (isAwaited && this.#subscriptions.get('listener')?.sent.size && this.#resources?.awaitsEndpoints(cluster))
      this.#warming.set(cluster, now + WARMING_MS);
  }

  #isWarming(now: number): boolean {
    for (const [name, until] of this.#warming)
      if (until <= now || this.#subscriptions.get('endpoints')?.sent.has(name)) this.#warming.delete(name);
    return this.#warming.size > 0;
  }

  #withLingering(kind: Kind, current: ReadonlyMap<string, Packed>): ReadonlyMap<string, Packed> {
    if (kind !== 'cluster' && kind !== 'endpoints') return current;
    const old = [...this.#lingering].flatMap(([name, { [kind]: packed }]) => (packed ? [[name, packed] as const] : []));
    return new Map([...old, ...current]);
  }
}
