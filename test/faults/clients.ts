// Clients that record what they ask and are told, in the form that the checker reads.
import { setTimeout as sleep } from 'node:timers/promises';
import { createClient, KvEntry } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { PATIENCE_MS } from '../support/cluster.js';
import { kvOp, setOp } from '../support/http.js';
import { ONCE, WATCHED } from './checker.js';
import { LOCK_KEY } from './locks.js';
import { send } from './send.js';
import { RPC_HOLD_MS } from './timeouts.js';

const KEYS = ['a', 'b', 'c', 'd'].map((name) => WATCHED + name);
const [WORKERS_PER_SERVER, WATCHERS] = [3, 3];
const LONGEST_PAUSE_MS = 120;
/** A watcher moves to another server this often, so that watches are resumed all the time. */
const WATCH_MS = 2000;

/**
 * A key that is written for two seconds, and never again. If an old value comes back to it, that is still there at the
 * end. On a key that is always written, the next write would hide it.
 */
const shortLivedKey = (random) => `short-lived/${Math.floor(performance.now() / 500 + random() * 4)}`;

const stateOf = (entries) =>
  Object.fromEntries(entries.map(({ Key, Value, ModifyIndex }) => [Key, { value: atob(Value), index: ModifyIndex }]));

export class Clients {
  operations = [];
  watches = [];
  resumptions = 0;
  /** Answers that no fault excuses. */
  surprises = [];
  #working = true;
  #watching = true;
  #sequence = 0;

  constructor(cluster, random) {
    Object.assign(this, { cluster, random });
    // Each keeps to one server, so that one that hangs does not take the load off the others.
    this.workers = cluster.servers.flatMap((server) =>
      Array.from({ length: WORKERS_PER_SERVER }, () => this.#work(server)),
    );
    this.watchers = Array.from({ length: WATCHERS }, () => this.#watch());
  }

  /** Call it with the cluster healed. Resolves to every server's state. */
  async finish() {
    this.#working = false;
    await Promise.all(this.workers);
    // A request that its client gave up on may still be held by a server, for up to twice the hold timeout.
    await sleep(2 * RPC_HOLD_MS + 1000);
    const finals = await this.readFinalStates();
    const last = Math.max(...KEYS.map((key) => finals[0][key]?.index ?? 0));
    const caughtUp = ({ abandoned, snapshot, steps }) => abandoned || (steps.at(-1) ?? snapshot).index >= last;
    // If one never does, the checker says so.
    await waitFor(() => this.watches.every(caughtUp), PATIENCE_MS).catch(() => {});
    await this.stop();
    return finals;
  }

  async readFinalStates() {
    const finals = [];
    for (const server of this.cluster.running) {
      const entries = await server.until('/v1/kv/?recurse&consistent');
      finals.push(stateOf(entries.filter(({ Key }) => Key !== LOCK_KEY)));
    }
    return finals;
  }

  /** Resolves once this server has acknowledged a write. */
  writeThrough(server) {
    return waitFor(() => {
      const id = `c${++this.#sequence}`;
      return this.#put(server, id, ONCE + id, false).then((outcome) => outcome === 'done');
    }, PATIENCE_MS);
  }

  /** Writes a key that the workers leave alone, by default a new one. Resolves to it once that is acknowledged. */
  async overwrite(server, key = `overwritten/${++this.#sequence}`) {
    const write = () => {
      const id = `c${++this.#sequence}`;
      return this.#transact(server, id, { [key]: id }, {});
    };
    await waitFor(async () => (await write()) === 'done', PATIENCE_MS);
    return key;
  }

  async stop() {
    [this.#working, this.#watching] = [false, false];
    await Promise.all([...this.workers, ...this.watchers]);
  }

  async #work(server) {
    const { random } = this;
    let known = {};
    while (this.#working) {
      await sleep(random() * LONGEST_PAUSE_MS);
      if (!server.isRunning) continue;
      const [id, key, other] = [`c${++this.#sequence}`, ...KEYS.toSorted(() => random() - 0.5)];
      const read = async (mode) => {
        known = (await this.#read(server, mode)) ?? known;
      };
      const indexOf = (each) => known[each]?.index ?? 0;
      await random.pick([
        () => read('consistent'),
        () => read('consistent'),
        () => read(random.pick(['stale', ''])),
        () => this.#put(server, id, ONCE + id, false),
        () => this.#put(server, id, `${ONCE}race-${Math.floor(performance.now() / 200)}`, true),
        () => this.#transact(server, id, { [key]: id }, {}),
        () =>
          this.#transact(
            server,
            id,
            { [shortLivedKey(random)]: id, [shortLivedKey(random)]: random() < 0.7 ? id : null },
            {},
          ),
        () => this.#transact(server, id, { [key]: id, [other]: random() < 0.5 ? id : null }, {}),
        () =>
          read('consistent').then(() =>
            this.#transact(server, id, { [key]: id, [other]: id }, { [key]: indexOf(key), [other]: indexOf(other) }),
          ),
      ])();
    }
  }

  async #read(server, mode) {
    const { status, text, ...times } = await this.#send(
      server,
      'GET',
      `kv/${WATCHED}?recurse&${mode}`,
      undefined,
      [200, 404],
    );
    if (!status) return undefined;
    const seen = {
      ...Object.fromEntries(KEYS.map((key) => [key, null])),
      ...stateOf(status === 200 ? JSON.parse(text) : []),
    };
    this.operations.push({ ...times, seen, weak: mode !== 'consistent' });
    return seen;
  }

  async #put(server, id, key, cas) {
    const { status, text, ...times } = await this.#send(server, 'PUT', `kv/${key}${cas ? '?cas=0' : ''}`, id, [200]);
    const outcome = status ? (text === 'true' ? 'done' : 'refused') : 'unknown';
    this.operations.push({ ...times, id, outcome, writes: { [key]: id }, conditions: cas ? { [key]: 0 } : {} });
    return outcome;
  }

  async #transact(server, id, shared, conditions) {
    const writes = { ...shared, [ONCE + id]: id };
    const body = Object.entries(writes).map(([key, value]) => {
      if (key in conditions) return kvOp('cas', key, { Value: btoa(value), Index: conditions[key] });
      return value === null ? kvOp('delete', key) : setOp(key, value);
    });
    const { status, text, ...times } = await this.#send(server, 'PUT', 'txn', JSON.stringify(body), [200, 409]);
    const index = status === 200 ? JSON.parse(text).Results.at(-1).KV.ModifyIndex : undefined;
    const outcome = { 200: 'done', 409: 'refused' }[status] ?? 'unknown';
    this.operations.push({ ...times, id, outcome, index, writes, conditions });
    return outcome;
  }

  /** There is no status unless it is one of those expected. */
  async #send(server, method, path, body, expected) {
    const start = performance.now();
    const answer = await send(server, method, path, body);
    const isExpected = expected.includes(answer?.status);
    if (answer && !isExpected && answer.status !== 503) this.surprises.push({ path, server: server.name, ...answer });
    return { server: server.name, start, end: performance.now(), ...(isExpected ? answer : {}) };
  }

  async #watch() {
    let watch;
    for (let refusals = 0; this.#watching; ) {
      const afterIndex = watch && (watch.steps.at(-1) ?? watch.snapshot).index;
      const options = { prefix: WATCHED, afterIndex, signal: AbortSignal.timeout(WATCH_MS) };
      let [changes, state, isFirst] = [{}, {}, true];
      try {
        for await (const { kind, resource, resumeIndex } of createClient({
          url: this.random.pick(this.cluster.servers).url,
        }).watch(KvEntry, options)) {
          if (isFirst && watch) this.resumptions++;
          [refusals, isFirst] = [0, false];
          if (resource) {
            const [key, value] = [
              resource.id.name,
              kind === 'delete' ? null : Buffer.from(resource.data.value).toString(),
            ];
            if (key in changes) this.surprises.push({ repeatedInWatch: key });
            changes[key] = value;
            state[key] = { value, index: resource.modifyIndex };
          }
          if (resumeIndex === undefined) continue;
          if (!watch) {
            watch = { snapshot: { index: resumeIndex, state }, steps: [] };
            this.watches.push(watch);
          } else if (resource) watch.steps.push({ index: resumeIndex, changes });
          [changes, state] = [{}, {}];
        }
      } catch (error) {
        if (error.code === 'out_of_range' && ++refusals > 12) {
          watch.abandoned = true;
          watch = undefined;
        }
        await sleep(50);
      }
    }
  }
}
