// Runs the staged release as a user would, with an empty PATH, so that a broken one is never written.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { ReleaseError } from './error.js';

const TIMEOUT_MS = 90_000;
const VALUE = 'kept';

export async function smokeTest({ tree, work }) {
  const servers = [];
  const start = (name, flags) => {
    const server = new Server(tree, [`-node=${name}`, `-data-dir=${join(work, name)}`, ...flags]);
    servers.push(server);
    return server;
  };
  const killAll = () => Promise.all(servers.splice(0).map((server) => server.kill()));
  process.on('exit', killAll);
  try {
    await start('single', ['-bootstrap']).expect('true', { method: 'PUT', body: VALUE });
    await killAll();
    await start('single', ['-bootstrap']).expect(VALUE);

    // Two servers are the smallest cluster, and only a cluster runs etcd.
    const first = start('first', ['-bootstrap-expect=2']);
    const second = start('second', ['-bootstrap-expect=2', `-retry-join=${(await first.addresses()).gossip}`]);
    await first.expect('true', { method: 'PUT', body: VALUE });
    await second.expect(VALUE);
  } finally {
    await killAll();
  }
}

/** One run of a server, on free ports of loopback. */
class Server {
  #child;
  #closed;
  #log = '';

  constructor(tree, flags) {
    const ports = ['http', 'grpc', 'dns', 'serf-lan', 'serf-wan', 'server'].map((name) => `-${name}-port=0`);
    this.#child = spawn(join(tree, 'bin/praetor'), ['agent', '-server', '-bind=127.0.0.1', ...ports, ...flags], {
      env: { PATH: '/nonexistent' },
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    this.#closed = once(this.#child, 'close');
    for (const stream of [this.#child.stdout, this.#child.stderr]) stream.on('data', (text) => (this.#log += text));
  }

  async addresses() {
    return JSON.parse(await this.#until('start', () => /^.*is listening.*\n/m.exec(this.#log)?.[0]));
  }

  /** Sends the request for the test's key, again while the server has no leader, and checks the answer. */
  async expect(wanted, request = {}) {
    const { http } = await this.addresses();
    const url = `http://${http[0]}/v1/kv/smoke-test${request.method ? '' : '?raw'}`;
    const response = await this.#until('find a leader', async () => {
      const answer = await fetch(url, { ...request, signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(() => undefined);
      return answer?.status !== 503 && answer;
    });
    const text = (await response.text()).trim();
    if (text !== wanted) throw this.#failure(`answered ${response.status} "${text}" instead of "${wanted}"`);
  }

  kill() {
    this.#child.kill('SIGKILL');
    return this.#closed;
  }

  async #until(goal, probe) {
    const deadline = Date.now() + TIMEOUT_MS;
    while (Date.now() < deadline) {
      const result = await probe();
      if (result) return result;
      if (await Promise.race([this.#closed, sleep(50)])) break;
    }
    throw this.#failure(`did not ${goal}`);
  }

  #failure(what) {
    return new ReleaseError(`the packed server ${what}, so nothing was written. Its log:\n${this.#log}`);
  }
}
