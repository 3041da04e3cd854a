// Clients that keep writing through every agent, and know which values each key may have in the end.
import { setTimeout as sleep } from 'node:timers/promises';
import { waitFor } from '../../sdk/testing.js';
import { PATIENCE_MS } from '../support/cluster.js';

const PREFIX = 'written/';
const WRITES_PER_KEY = 4;
/** A row of this size is stored in parts. */
const LARGE_BYTES = 40 * 1024;
const LARGEST_BYTES = 500 * 1024;
const PAUSE_MS = 100;

export class Writers {
  /** Answers that a restart does not excuse. */
  surprises = [];
  /** For each key, its last acknowledged value, and those of unknown outcome. Null stands for a delete. */
  #keys = new Map();
  #acknowledged = new Map();
  #sequence = 0;
  #working = true;

  constructor(agents) {
    this.agents = agents;
    this.workers = agents.map((agent) => this.#work(agent));
  }

  /** Resolves once every agent has acknowledged further writes, with values of the largest size among them. */
  async progress() {
    const before = new Map(this.#acknowledged);
    const hasMore = (agent) => this.#acknowledged.get(agent) > (before.get(agent) ?? 0) + 2 * WRITES_PER_KEY;
    const writeLargest = (agent) => this.#write(agent, `${PREFIX}${agent.name}/largest`, LARGEST_BYTES);
    await Promise.all(this.agents.map((agent) => waitFor(() => writeLargest(agent), PATIENCE_MS)));
    await waitFor(() => this.agents.every(hasMore), PATIENCE_MS);
  }

  async stop() {
    this.#working = false;
    await Promise.all(this.workers);
  }

  /** The keys whose value at this agent is not one that they may have. */
  async wrongKeys(agent) {
    const entries = await agent.until(`/v1/kv/${PREFIX}?recurse&consistent`);
    const found = new Map(entries.map(({ Key, Value }) => [Key, Buffer.from(Value, 'base64').toString()]));
    const isAllowed = (key) => {
      const [value, known] = [found.get(key) ?? null, this.#keys.get(key)];
      return known !== undefined && (known.acknowledged === value || known.inDoubt.includes(value));
    };
    return [...new Set([...found.keys(), ...this.#keys.keys()])].filter((key) => !isAllowed(key));
  }

  // Each key is written a few times and then left alone, so that no later write can hide a loss.
  async #work(agent) {
    for (let n = 0; this.#working; await sleep(PAUSE_MS)) {
      if (!agent.isRunning) continue;
      const key = `${PREFIX}${agent.name}/${Math.floor(n++ / WRITES_PER_KEY)}`;
      // Neither 7 nor 13 divides the number of writes to a key, so keys end small, large and deleted.
      await this.#write(agent, key, n % 7 === 0 ? null : n % 13 === 0 ? LARGE_BYTES : 20);
    }
  }

  /** Deletes the key if `bytes` is null. Resolves to whether the write was acknowledged. */
  async #write(agent, key, bytes) {
    const value = bytes && ''.padEnd(bytes, `${++this.#sequence} `);
    if (!this.#keys.has(key)) this.#keys.set(key, { acknowledged: null, inDoubt: [] });
    const known = this.#keys.get(key);
    const answer = await agent.http.send(value ? 'PUT' : 'DELETE', `/v1/kv/${key}`, value ?? undefined).catch(() => {});
    if (answer?.status === 200) {
      known.acknowledged = value;
      this.#acknowledged.set(agent, (this.#acknowledged.get(agent) ?? 0) + 1);
      return true;
    }
    known.inDoubt.push(value);
    if (answer && answer.status !== 503) this.surprises.push([agent.name, answer.status, answer.text]);
    return false;
  }
}
