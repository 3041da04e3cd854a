import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { NodeSchema } from '../../gen/praetor/catalog/v1/node_pb.js';
import { defineType } from '../../sdk/index.js';
import { startTestServer } from '../../sdk/testing.js';
import { httpClient } from './http.js';

/** A type for tests. It reuses the node's message, which has strings and maps. */
export const testType = (kind, more = {}) =>
  defineType({ group: 'test', version: 'v1', kind, schema: NodeSchema, scope: 'namespace', ...more });

/** Whether these are found depends on how busy the machine is. */
const MACHINE_PROBLEMS = ['stall', 'saturation', 'slow-disk', 'disk-space', 'memory'];

/** A server in this process that stops with the test. Its warnings and errors are in `logged`, and those about requests in `requestLog`. */
export async function serverFor(t, options = {}) {
  const [logged, requestLog] = [[], []];
  const record = (level) => (fields, message) => {
    if (MACHINE_PROBLEMS.includes(fields.problem)) return;
    (/^a request (failed|was refused)$/.test(message) ? requestLog : logged).push({ level, message, ...fields });
  };
  const log = { debug() {}, info() {}, warn: record('warn'), error: record('error'), child: () => log };
  // test/run.ts runs the gateway's tests a second time with this set.
  const config = `${process.env.WITHOUT_FAST_PATH ? 'http_config { fast_path = false }' : ''}\n${options.config ?? ''}`;
  const server = await startTestServer({ log, ...options, config });
  t.teardown(() => server.stop());
  return { ...server, logged, requestLog, http: httpClient(server.url) };
}

const root = mkdtempSync(join(tmpdir(), 'praetor-test-'));
process.on('exit', () => rmSync(root, { recursive: true, force: true }));

export const scratchDirectory = () => mkdtempSync(join(root, 'scratch-'));

/** Reads a stream of events in the background. */
export function collect(stream) {
  const seen = { events: [], error: undefined, ended: false };
  (async () => {
    try {
      for await (const event of stream) seen.events.push(event);
    } catch (error) {
      seen.error = error;
    }
    seen.ended = true;
  })();
  return seen;
}

/** A promise with its resolver beside it. */
export function latch() {
  let open;
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  return { open, opened };
}
