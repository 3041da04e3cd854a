// One run of a simulated server: the real platform, sequencer and replicated backend, on the simulation's clock.
import { StringValueSchema } from '@bufbuild/protobuf/wkt';
import { SYSTEM_CALL } from '../../internal/resource/access.js';
import { Platform } from '../../internal/resource/platform.js';
import { Registry } from '../../internal/resource/registry.js';
import { ReplicatedBackend } from '../../internal/storage/replicated/replicated-backend.js';
import { Metrics } from '../../internal/telemetry/metrics.js';
import { defineCommand, defineType } from '../../sdk/index.js';
import { MemoryLog } from './memory-log.js';

export const ELECTION_MS = 400;
const HOLD_MS = 800;

const Key = defineType({
  group: 'simulation',
  version: 'v1',
  kind: 'Key',
  schema: StringValueSchema,
  scope: 'cluster',
  validateName() {},
});

/** Its input is an operation in the checker's form, as JSON. Its output is the index, or nothing if a condition failed. */
const change = defineCommand({
  name: 'simulation.change',
  input: StringValueSchema,
  output: StringValueSchema,
  run(tx, input) {
    const { conditions, writes } = JSON.parse(input.value);
    if (Object.entries(conditions).some(([key, index]) => (tx.get(Key, key)?.modifyIndex ?? 0) !== index)) return {};
    for (const [name, value] of Object.entries(writes)) {
      // A command that ran twice must show, and to write the same value again would change nothing.
      if (name.startsWith('once/') && tx.get(Key, name)) tx.write(Key, { name: `${name} again`, data: { value } });
      else if (value === null) tx.delete(Key, name);
      else tx.write(Key, { name, data: { value } });
    }
    return { value: String(tx.index) };
  },
});

const registry = new Registry([{ types: [Key], commands: [change] }]);
const metrics = new Metrics();
const clock = { now: () => new Date(0) };

export class SimulatedServer {
  pausedUntil = 0;
  cutUntil = 0;
  isDead = false;
  warnings = [];

  constructor(id, { scheduler, network, store, servers, randomId, problems }) {
    const note = (fields, message) => problems.push(`${id}: ${message}: ${fields.reason ?? fields.err}`);
    const toPeer = (to, timeoutMs, request) => {
      const peer = servers.get(to);
      return network.call(this, peer, timeoutMs, () => request(peer.backend));
    };
    const warn = ({ reason }, message) => this.warnings.push(reason ? `${message}: ${reason}` : message);
    this.log = new MemoryLog(store, (request) => network.call(this, undefined, ELECTION_MS, request));
    this.backend = new ReplicatedBackend({
      id,
      log: this.log,
      logger: { debug() {}, info() {}, warn, error: note },
      holdMs: HOLD_MS,
      electionMs: ELECTION_MS,
      checkpointIntervalMs: 100,
      runtime: { now: () => scheduler.now, after: (ms, callback) => scheduler.after(this, ms, callback), randomId },
      // Unlike a real server, these do not ignore a request that has expired. Safety must not depend on that.
      peers: {
        forward: (to, request) => toPeer(to, HOLD_MS, (peer) => peer.receive(request)),
        readIndex: (to) => toPeer(to, ELECTION_MS / 4, (peer) => peer.readIndex()),
      },
      fail: (error) => problems.push(`${id} failed: ${error.message}`),
    });
    // The platform takes the time of a request from the real clock.
    const forward = this.backend.forward.bind(this.backend);
    this.backend.forward = (command) => forward(command, scheduler.now);
    this.platform = new Platform(registry, this.backend, clock, metrics);
    void this.platform.open();
  }

  /** Resolves to the index of the change, or to nothing if it was refused. */
  async change({ conditions, writes }) {
    const { value } = await this.platform.run(change, { value: JSON.stringify({ conditions, writes }) }, SYSTEM_CALL);
    return value ? Number(value) : undefined;
  }

  read(prefix, consistency) {
    const entryOf = ({ id, data, modifyIndex }) => [id.name, { value: data.value, index: modifyIndex }];
    return this.platform.read((view) => Object.fromEntries(view.list(Key, { prefix }).map(entryOf)), {
      ...SYSTEM_CALL,
      consistency,
    });
  }
}
