// One seeded schedule: three servers, clients that keep them busy, and faults. docs/fault-testing.md has the method.
import { PraetorError } from '../../sdk/index.js';
import { check, ONCE, WATCHED } from '../faults/checker.js';
import { seeded } from '../support/random.js';
import { MemoryStore } from './memory-log.js';
import { SimulatedNetwork } from './network.js';
import { Scheduler } from './scheduler.js';
import { ELECTION_MS, SimulatedServer } from './server.js';

const IDS = ['a', 'b', 'c'];
const KEYS = ['x', 'y', 'z'].map((name) => WATCHED + name);
const FAULTY_MS = 2500;
/** A client gives up on a server that has died or hangs. */
const CLIENT_TIMEOUT_MS = 2000;
const LIMIT_MS = 60_000;

/** Resolves to the history, and to the violations in it. `guards` turns checks of the store off. */
export async function simulate(seed, guards) {
  const simulation = new Simulation(seed, guards);
  const { scheduler, operations, problems, network, store } = simulation;
  const finals = await scheduler.run(simulation.run(), LIMIT_MS).catch((error) => void problems.push(error.message));
  const violations = [...(finals ? check({ operations, watches: [], finals }) : []), ...problems.map((text) => [text])];
  return { operations, violations, counts: { ...network.counts, ...simulation.faults, terms: store.head.epoch } };
}

class Simulation {
  scheduler = new Scheduler();
  servers = new Map();
  operations = [];
  problems = [];
  faults = { crashes: 0, pauses: 0, cuts: 0, transfers: 0 };
  #sequence = 0;
  /** Orders the starts and ends of operations, also within one simulated millisecond. */
  #moment = 0;

  constructor(seed, guards) {
    this.random = seeded(`simulation ${seed}`);
    this.network = new SimulatedNetwork(this.scheduler, this.random);
    const after = (ms, callback) => this.scheduler.after(undefined, ms, callback);
    this.store = new MemoryStore({
      after,
      leaseScale: 0.5,
      keptUpdates: this.random.pick([2, 10, 100]),
      guards,
    });
  }

  randomId = () => `id-${++this.#sequence}-`;

  /** Resolves to every server's final state, before and after a restart of all. */
  async run() {
    const { scheduler, network } = this;
    for (const id of IDS) this.#start(id);
    await this.#writeThrough(IDS[0]);
    network.isFaulty = true;
    const end = scheduler.now + FAULTY_MS;
    await Promise.all([this.#injectFaults(end), ...[...IDS, ...IDS].map((id) => this.#work(id, end))]);
    network.isFaulty = false;
    await scheduler.sleep(Math.max(0, network.quietAt - scheduler.now));
    // The cluster must recover. These writes also settle every earlier one whose outcome is unknown.
    for (const id of IDS) await this.#writeThrough(id);
    const finals = await this.#finalStates();
    // A running server answers from memory, so only a load shows what the store holds.
    for (const id of IDS) this.#start(id);
    return [...finals, ...(await this.#finalStates())];
  }

  #start(id) {
    Object.assign(this.servers.get(id) ?? {}, { isDead: true });
    this.servers.set(id, new SimulatedServer(id, this));
  }

  async #injectFaults(end) {
    const { scheduler, random, servers, faults } = this;
    const restarts = [];
    for (await this.#pause(600); scheduler.now < end; await this.#pause(900)) {
      const leader = IDS.find((each) => servers.get(each).backend.standing().leading);
      const id = leader && random() < 0.7 ? leader : random.pick(IDS);
      const [server, ms, kind] = [
        servers.get(id),
        Math.ceil(random() * 4 * ELECTION_MS),
        random.pick(Object.keys(faults)),
      ];
      faults[kind]++;
      if (kind === 'pauses') server.pausedUntil = scheduler.now + ms;
      else if (kind === 'cuts') server.cutUntil = scheduler.now + ms;
      else if (kind === 'transfers') servers.get(random.pick(IDS)).backend.takeLead();
      else if (!server.isDead) {
        server.isDead = true;
        restarts.push(scheduler.sleep(ms).then(() => this.#start(id)));
      }
    }
    await Promise.all(restarts);
  }

  async #work(id, end) {
    const { random } = this;
    let known = {};
    for (await this.#pause(150); this.scheduler.now < end; await this.#pause(150)) {
      const [key, other] = [random.pick(KEYS), random.pick(KEYS)];
      // Nothing overwrites such a key for long, so an old value that comes back to it is still there at the end.
      const shortLived = `short-lived/${Math.floor(this.scheduler.now / 400)}`;
      const read = async (consistency) => {
        known = (await this.#read(id, consistency)) ?? known;
      };
      await random.pick([
        () => read('consistent'),
        () => read(random.pick(['consistent', 'default', 'stale'])),
        () => this.#change(id, (value) => ({ [key]: value, [shortLived]: value })),
        () => this.#change(id, (value) => ({ [key]: null, [other]: value })),
        () => this.#change(id, (value) => ({ [key]: value }), { [key]: known[key]?.index ?? 0 }),
      ])();
    }
  }

  async #read(id, consistency) {
    const { value, ...times } = await this.#request(id, (server) => server.read(WATCHED, consistency));
    if (!times.isAnswered) return undefined;
    const seen = { ...Object.fromEntries(KEYS.map((key) => [key, null])), ...value };
    this.operations.push({ ...times, seen, weak: consistency !== 'consistent' });
    return seen;
  }

  async #change(server, writesOf, conditions = {}) {
    const id = `c${++this.#sequence}`;
    const operation = { id, conditions, writes: { ...writesOf(id), [ONCE + id]: id } };
    const { value: index, ...times } = await this.#request(server, (each) => each.change(operation));
    const outcome = times.isAnswered ? (index ? 'done' : 'refused') : 'unknown';
    this.operations.push({ ...operation, ...times, index, outcome });
    return outcome;
  }

  /** A server takes a request, and answers it, only while it runs. */
  #request(id, send) {
    const { scheduler, problems } = this;
    const [server, start] = [this.servers.get(id), ++this.#moment];
    return new Promise((resolve) => {
      const finish = (isAnswered, value) => resolve({ server: id, start, end: ++this.#moment, isAnswered, value });
      const reply = (...answer) => scheduler.after(server, 0, () => finish(...answer));
      const failed = (error) => {
        if (!(error instanceof PraetorError && error.code === 'unavailable'))
          problems.push(`${id} answered: ${error.stack}`);
        reply(false);
      };
      scheduler.after(undefined, CLIENT_TIMEOUT_MS, () => finish(false));
      scheduler.after(server, 0, () => send(server).then((value) => reply(true, value), failed));
    });
  }

  async #writeThrough(id) {
    while ((await this.#change(id, () => ({}))) !== 'done');
  }

  #finalStates() {
    const stateOf = async (id) => {
      for (;;) {
        const { isAnswered, value } = await this.#request(id, (server) => server.read('', 'consistent'));
        if (isAnswered || this.problems.length > 0) return value ?? {};
      }
    };
    return Promise.all(IDS.map(stateOf));
  }

  /** A random time, in steps of 5 ms. */
  #pause(longestMs) {
    return this.scheduler.sleep(5 * Math.ceil((this.random() * longestMs) / 5));
  }
}
