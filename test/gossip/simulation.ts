import { Pool } from '../../internal/gossip/pool.js';
import { orderedMap } from '../../internal/lib/collections/ordered-map.js';
import { seeded } from '../support/random.js';

const TIMING = {
  probeIntervalMs: 1000,
  probeTimeoutMs: 500,
  gossipIntervalMs: 200,
  gossipNodes: 3,
  retransmitMult: 4,
  suspicionMult: 4,
  reconnectTimeoutMs: 3600e3,
};

/** Real pools on a made-up network and clock. The same seed gives the same run. */
export class Simulation {
  now = 0;
  pools = [];
  /** Hosts that neither send nor receive. */
  down = new Set();
  /** Whether a packet from one host can reach another. */
  reaches = (_from, _to, _byTcp) => true;
  latency = (_from, _to) => 1 + this.random() * 4;
  /** Each time that a member was declared failed, as [by whom, who]. */
  verdicts = [];
  #byHost = new Map();
  #events = orderedMap();
  #serial = 0;

  constructor(seed, loss = 0) {
    this.random = seeded(seed);
    this.loss = loss;
  }

  clock = {
    now: () => new Date(this.now),
    after: (ms, callback) => {
      const due = this.now + Math.max(0, ms);
      const key = `${Math.round(due * 1000)
        .toString(36)
        .padStart(9, '0')}${(this.#serial++).toString(36).padStart(6, '0')}`;
      this.#events.set(key, { due, callback });
      return () => this.#events.delete(key);
    },
  };

  add(name = `m${this.pools.length}`, options = {}) {
    const host = options.host ?? `10.0.${this.pools.length >> 8}.${this.pools.length & 255}`;
    const arrives = (to, byTcp) =>
      !this.down.has(host) && !this.down.has(to) && this.reaches(host, to, byTcp) && this.random() >= this.loss;
    const transport = {
      send: (to, packet) =>
        arrives(to.host, false) &&
        this.clock.after(this.latency(host, to.host), () =>
          this.#byHost.get(to.host).receive(packet, { host, port: 1 }),
        ),
      exchange: (to, packet, timeoutMs) =>
        new Promise((resolve, reject) => {
          const later = (ms, settle) => this.clock.after(ms, () => settle() ?? 'a promise has settled');
          if (arrives(to.host, true))
            later(3 * this.latency(host, to.host), () => resolve(this.#byHost.get(to.host).respond(packet)));
          else later(timeoutMs, () => reject(new Error('lost')));
        }),
    };
    const self = { name, host, port: 1, tags: { id: options.id ?? name } };
    const pool = new Pool({
      name: options.pool ?? 'lan',
      self,
      transport,
      clock: this.clock,
      random: this.random,
      timing: TIMING,
      stopwatch: () => this.now,
    });
    pool.onChange((member) => member.state === 3 && !this.down.has(host) && this.verdicts.push([name, member.name]));
    this.#byHost.get(host)?.stop();
    this.#byHost.set(host, pool);
    this.pools.push(pool);
    pool.start();
    return pool;
  }

  /** Members start over `spreadMs`, and each joins one that started before it. */
  populate(count, spreadMs = 0) {
    const join = (pool, seed) => pool.join(seed.self).catch(() => join(pool, seed));
    for (let n = 0; n < count; n++) {
      this.clock.after((n * spreadMs) / count, () => {
        const seed = this.random.pick(this.pools.slice(0, 3));
        const pool = this.add();
        if (seed) join(pool, seed);
      });
    }
  }

  async run(ms) {
    const end = this.now + ms;
    for (let key = this.#events.minKey(); key && this.#events.get(key).due <= end; key = this.#events.minKey()) {
      const { due, callback } = this.#events.get(key);
      this.#events.delete(key);
      this.now = Math.max(this.now, due);
      if (callback() === 'a promise has settled') await new Promise(setImmediate);
    }
    this.now = end;
    await new Promise(setImmediate);
  }

  /** Runs until the test holds, and resolves to the seconds that this took. */
  async until(holds, limitSeconds) {
    for (let seconds = 0; seconds <= limitSeconds; seconds++) {
      if (holds()) return seconds;
      await this.run(1000);
    }
    throw new Error(`not within ${limitSeconds} simulated seconds: ${holds}`);
  }

  /** What the running members, other than itself, say of one. */
  opinionsOf({ self }) {
    const judges = this.pools.filter((pool) => pool.self.name !== self.name && !this.down.has(pool.self.host));
    return [
      ...new Set(judges.map((pool) => pool.members().find(({ claim }) => claim.name === self.name)?.claim.state)),
    ].join();
  }
}
