// Pushes metrics to statsd or DogStatsD over UDP. The usual client, hot-shots, compiles an addon when it is installed.
import { createSocket, type Socket } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { failureLogger } from '../lib/async/repeat.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { MetricName } from './definitions.js';
import type { Metrics } from './metrics.js';
import type { Published } from './naming.js';
import type { Labels, Series } from './series.js';

/** It fits into one Ethernet frame. */
const PACKET_BYTES = 1400;
/** While this many packets wait to be sent, further ones are dropped. */
const MAX_QUEUED_PACKETS = 1000;
const LOOK_UP_MS = 30_000;

export interface StatsdTarget {
  readonly host: string;
  readonly port: number;
  /** DogStatsD takes labels as tags, after these. Without them, the labels' values are appended to the name. */
  readonly tags: readonly string[] | undefined;
  /** Put after the prefix in a gauge's name, as in Consul. Plain statsd could not tell the agents apart otherwise. */
  readonly hostname: string | undefined;
}

/** A timer's samples are sent one by one. Counters and gauges are sent by `flush`. */
export class StatsdSink {
  #published = new Map<MetricName, Published>();
  #packet = '';
  #destination: { readonly socket: Socket; readonly address: string } | undefined;
  #lookedUpAt = Number.NEGATIVE_INFINITY;
  #isClosed = false;
  readonly #sent = new Map<Series, number>();
  /** The text before and after a timer's sample. */
  readonly #affixes = new Map<Series, readonly [string, string] | undefined>();
  readonly #logFailure: (error: unknown) => void;

  constructor(
    private readonly target: StatsdTarget,
    log: Logger,
  ) {
    this.#logFailure = failureLogger(log, 'warn', `metrics cannot be sent to ${target.host}`);
  }

  publish(published: readonly Published[], metrics: Metrics): void {
    // What a counter gained while it was filtered out would look like a spike.
    for (const { name } of published.filter((each) => !this.#published.has(each.name)))
      for (const series of metrics.seriesOf(name)) this.#sent.set(series, series.sum);
    this.#published = new Map(published.map((each) => [each.name, each]));
    this.#affixes.clear();
  }

  sample(series: Series, value: number): void {
    if (!this.#affixes.has(series)) {
      const metric = this.#published.get(series.name);
      this.#affixes.set(series, metric && this.#affixesOf(metric, series.labels));
    }
    const affixes = this.#affixes.get(series);
    if (affixes) this.#append(affixes[0] + value.toFixed(3) + affixes[1]);
  }

  /** Sends what the counters have gained, and the samples that wait. */
  async flush(metrics: Metrics, withGauges: boolean): Promise<void> {
    await this.#lookUp();
    for (const metric of this.#published.values()) {
      const line = (labels: Labels, value: number): void =>
        this.#append(this.#affixesOf(metric, labels).join(`${value}`));
      for (const series of metric.kind === 'counter' ? metrics.seriesOf(metric.name) : []) {
        const gained = series.sum - (this.#sent.get(series) ?? 0);
        if (gained > 0) line(series.labels, gained);
        this.#sent.set(series, series.sum);
      }
      // statsd takes a negative value as a change, and not as the value.
      for (const { labels, value } of withGauges ? metrics.readingsOf(metric.name) : [])
        line(labels, Math.max(0, value));
    }
    this.#send();
  }

  /** Finds the target's address, unless that was done lately. It never rejects. */
  async #lookUp(): Promise<void> {
    if (this.#isClosed) return;
    if (this.#destination && performance.now() - this.#lookedUpAt < LOOK_UP_MS) return;
    this.#lookedUpAt = performance.now();
    const found = await lookup(this.target.host).catch(this.#logFailure);
    if (!found || this.#isClosed || found.address === this.#destination?.address) return;
    this.#destination?.socket.close();
    const socket = createSocket(found.family === 6 ? 'udp6' : 'udp4')
      .on('error', this.#logFailure)
      .unref();
    this.#destination = { socket, address: found.address };
  }

  /** Sends what is left, if the target's address is known. */
  async close(metrics: Metrics): Promise<void> {
    this.#isClosed = true;
    await this.flush(metrics, false);
    await new Promise(setImmediate);
    this.#destination?.socket.close();
    this.#destination = undefined;
  }

  #affixesOf({ name, kind, fullName }: Published, labels: Labels): [string, string] {
    const { tags, hostname } = this.target;
    const type = { counter: '|c', gauge: '|g', timer: '|ms' }[kind];
    if (tags) {
      const all = [...tags, ...Object.entries(labels).map(([label, value]) => `${label}:${plain(value)}`)];
      return [`${fullName}:`, all.length > 0 ? `${type}|#${all.join()}` : type];
    }
    const start =
      kind === 'gauge' && hostname ? `${fullName.slice(0, -name.length)}${plain(hostname)}.${name}` : fullName;
    return [`${[start, ...Object.values(labels).map(plain)].join('.')}:`, type];
  }

  #append(line: string): void {
    if (this.#packet.length + line.length >= PACKET_BYTES) this.#send();
    this.#packet += `${line}\n`;
  }

  #send(): void {
    const { socket, address } = this.#destination ?? {};
    if (this.#packet && socket && socket.getSendQueueCount() < MAX_QUEUED_PACKETS)
      socket.send(this.#packet, this.target.port, address, (error) => error && this.#logFailure(error));
    this.#packet = '';
  }
}

/** Replaces whatever could end a name, a tag or a line. */
function plain(text: string): string {
  return text.replace(/[^\w./+-]/g, '_');
}
