import { randomUUID } from 'node:crypto';
import type { Logger } from '../../internal/lib/telemetry/logger.js';
import type { ReplicatedLog } from '../../internal/storage/replicated/log.js';
import { ReplicatedBackend } from '../../internal/storage/replicated/replicated-backend.js';
import { backendSuite, type SuiteCase } from './backend-suite.js';
import { logCases } from './log-cases.js';
import type { BackendFactory } from './subject.js';

/** Makes an empty store, and returns a function that connects a new log to it each time that it is called. */
type LogFactory = () => Promise<() => Promise<ReplicatedLog> | ReplicatedLog>;

const SILENT: Logger = { debug() {}, info() {}, warn() {}, error() {}, child: () => SILENT };

/** The tests that every `ReplicatedLog` must pass: its own guarantees, and then `backendSuite` with several servers on it. */
export function replicatedLogSuite(factory: LogFactory): SuiteCase[] {
  const own = Object.entries(logCases).map(([name, body]) => ({
    name,
    run: async () => await body(await (await factory())()),
  }));
  return [...own, ...backendSuite(backendsOn(factory), { multiServer: true })];
}

/** Backends in this process, which call each other directly. They write checkpoints often, so that the cases meet some. */
function backendsOn(factory: LogFactory): BackendFactory {
  return async () => {
    const connect = await factory();
    const backends = new Map<string, ReplicatedBackend>();
    const backendOf = async (id: string): Promise<ReplicatedBackend> =>
      backends.get(id) ?? Promise.reject(new Error('no such server'));
    return async () => {
      const id = randomUUID();
      const backend = new ReplicatedBackend({
        id,
        log: await connect(),
        logger: SILENT,
        holdMs: 10_000,
        electionMs: 1000,
        checkpointIntervalMs: 20,
        peers: {
          forward: async (to, request) => await (await backendOf(to)).receive(request),
          readIndex: async (to) => (await backendOf(to)).readIndex(),
        },
        fail() {},
      });
      backends.set(id, backend);
      return backend;
    };
  };
}
