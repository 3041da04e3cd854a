import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { readLayers } from '../../internal/lib/config/layers.js';
import { loadSyncConfig } from '../../internal/sync/config/config.js';
import { runDaemon } from '../../internal/sync/daemon.js';
import { Executor } from '../../internal/sync/executor.js';
import { waitFor } from '../../sdk/testing.js';
import { as } from './acl.js';
import { BINARY, launch } from './binary.js';
import { httpClient } from './http.js';
import { scratchDirectory } from './server.js';
import { terraformFor } from './terraform.js';

export const PATIENCE_MS = 60_000;

/** What a daemon's token needs, beside what its tasks read. */
export const DAEMON_RULES = `
  resource_prefix "sync" "Task" "one/" { policy = "write" }
  resource "core" "Lease" "sync/one" { policy = "write" }
  service "consul-terraform-sync" { policy = "write" }
`;

export const onServices = (...names) => `condition "services" { names = ${JSON.stringify(names)} }`;
export const onKey = (path, more = '') => `condition "consul-kv" {\n path = "${path}"\n ${more}\n}`;

export const available = (id, ttl = '6s') => `
  id = "${id}"
  high_availability {
    cluster {
      name = "net"
      storage "consul" { session_ttl = "${ttl}" }
    }
    instance { address = "${id}.example" }
  }`;

/** What the daemons of one test share: a module, a stand-in for Terraform, and the agent at `url`. */
export function siteFor(t, url, { real = '', token = '' } = {}) {
  const [root, terraform] = [scratchDirectory(), terraformFor(real)];
  const write = (name, text) => {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), text);
    return join(root, name);
  };
  const module = dirname(write('module/main.tf', ''));
  let files = 0;
  /** Later settings override these. */
  const configure = (text) =>
    write(
      `sync-${++files}.hcl`,
      `port = 0
      id = "one"
      working_dir = "${root}/work"
      buffer_period { min = "10ms" }
      consul { address = "${url}" token = "${token}" }
      driver "terraform" { path = "${terraform.path}" }
      ${text}`,
    );

  /** A daemon in this process. What it logs is in `logged`. */
  async function daemon(text, { resets = false } = {}) {
    const logged = [];
    const record = (level) => (fields, message) => logged.push({ level, message, ...fields });
    const log = { debug() {}, info: record('info'), warn: record('warn'), error: record('error'), child: () => log };
    const config = loadSyncConfig(await readLayers({ paths: [configure(text)] }), (warning) => log.warn({}, warning));
    const lifetime = new AbortController();
    const ended = runDaemon(await Executor.open(config, log), resets, lifetime.signal);
    const stop = () => {
      lifetime.abort();
      return ended;
    };
    ended.catch(() => {});
    t.teardown(() => stop().catch(() => {}));
    return { ...(await controlsOf(() => logged)), ended, stop };
  }

  const start = (text, args = [], env = {}) =>
    launch(process.execPath, [BINARY, 'sync', 'start', '-config-file', configure(text), ...args], { cwd: root, env });

  /** A daemon in a process of its own. */
  async function spawned(text, args = [], env = {}) {
    const run = start(text, args, env);
    t.teardown(() => run.stop('SIGTERM'));
    const lines = () => run.stdout.split('\n').slice(0, -1);
    const logged = () => lines().map((line) => ({ ...JSON.parse(line), message: JSON.parse(line).msg }));
    return Object.assign(run, await controlsOf(logged));
  }

  const task = (name, ...settings) => `task {\n name = "${name}"\n module = "${module}"\n ${settings.join('\n')}\n}\n`;
  return { root, module, terraform, write, task, daemon, start, spawned };
}

async function controlsOf(logged) {
  const said = (pattern) => waitFor(() => logged().find(({ message }) => pattern.test(message)), PATIENCE_MS);
  const { address } = await said(/API is listening/);
  const api = as(httpClient(`http://${address}`), '');
  const statusOf = async (task) => (await api.get(`/v1/status/tasks/${task}?include=events`)).json[task];
  /** Resolves to a task's events, from the newest, once it has this many. */
  const events = (task, count = 1) =>
    waitFor(async () => {
      const all = (await statusOf(task)).events;
      return all.length >= count && all;
    }, PATIENCE_MS);
  return { address, api, logged, said, statusOf, events, leads: () => said(/runs the tasks/) };
}
