// A real Consul cluster beside a Praetor one, with hosts that can run either program on the same files.
import { randomBytes, randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { waitFor } from '../../sdk/testing.js';
import { as, managing, ROOT } from './acl.js';
import { BINARY, launch, praetor } from './binary.js';
import { PATIENCE_MS, PORTS, STEADY, TestCluster } from './cluster.js';
import { must } from './discovery.js';
import { httpClient, setOp } from './http.js';
import { scratchDirectory } from './server.js';

export const eventually = (probe) => waitFor(probe, PATIENCE_MS);

/** A client with a new token. Its requests name no namespace, which Consul's free edition would refuse. */
export async function grant(http, Rules, SecretID = randomUUID()) {
  const { make } = managing(http);
  const { ID } = await make('acl/policy', { Name: `p-${randomUUID()}`, Rules });
  return { ...as(http, SecretID), created: await make('acl/token', { Policies: [{ ID }], SecretID }) };
}

/** One machine. Its configuration file and its data directory are the same for both programs. */
class Host {
  program = undefined;
  log = '';

  constructor(name, address, config) {
    const directory = scratchDirectory();
    Object.assign(this, { name, address, file: join(directory, 'agent.json'), url: `http://${address}:${PORTS.http}` });
    const own = { node_name: name, bind_addr: address, client_addr: address, data_dir: join(directory, 'data') };
    writeFileSync(this.file, JSON.stringify({ ...own, ...config }));
    this.dns = `${address}:${PORTS.dns}`;
    this.http = httpClient(this.url);
    this.root = as(this.http, ROOT);
  }

  /** Kills the agent that runs, so that it does not leave its pool, and starts this program. */
  async switchTo(program, ...args) {
    await this.stop();
    const command = program === 'consul' ? ['consul'] : [process.execPath, BINARY];
    this.run = launch(command[0], [...command.slice(1), 'agent', '-config-file', this.file, ...args], {
      env: { CHECKPOINT_DISABLE: '1' },
    });
    for (const stream of [this.run.child.stdout, this.run.child.stderr])
      stream.on('data', (text) => {
        this.log += text;
      });
    await eventually(async () => (await this.http.get('/v1/status/leader')).status === 200);
    this.program = program;
    return this;
  }

  stop(signal = 'SIGKILL') {
    this.program = undefined;
    return this.run?.stop(signal);
  }
}

export class Migration {
  hosts = [];
  bridges = [];
  key = randomBytes(32).toString('base64');
  /** The agents' token, and the default one of requests. */
  tokens = { agent: randomUUID(), default: randomUUID() };

  constructor(t, servers) {
    const acl = `acl { enabled = true default_policy = "deny" tokens { initial_management = "${ROOT}" } }`;
    this.size = servers;
    this.praetor = new TestCluster(t, [`-bootstrap-expect=${servers}`, `-encrypt=${this.key}`, '-hcl', acl, ...STEADY]);
    this.subnet = this.praetor.subnet;
    t.teardown(async () => {
      await Promise.all([...this.bridges, ...this.hosts].map((each) => each.stop()));
      if (t.passing()) return;
      for (const { name, log } of this.hosts) t.comment(`${name}:\n${log.slice(-3000)}`);
      for (const { stderr } of this.bridges) t.comment(`the bridge:\n${stderr.slice(-3000)}`);
    });
  }

  async start(serverConfig = {}) {
    const config = {
      server: true,
      bootstrap_expect: this.size,
      performance: { raft_multiplier: 3 },
      limits: { http_max_conns_per_client: 2000 },
    };
    this.servers = Array.from({ length: this.size }, (_, n) =>
      this.#host(`k${n + 1}`, 11 + n, { ...config, ...serverConfig }, { master: ROOT }),
    );
    await Promise.all([this.praetor.start(this.size), ...this.servers.map((server) => server.switchTo('consul'))]);
    this.consul = this.servers[0].root;
    this.ours = as(this.praetor.servers[0].http, ROOT);
    for (const side of [this.consul, this.ours]) await eventually(() => must(side.get('/v1/acl/token/self')));
    const all = (policy) =>
      ['node', 'service', 'agent', 'query'].map((kind) => `${kind}_prefix "" { policy = "${policy}" }`).join('\n');
    await eventually(() => grant(this.servers[0].http, all('write'), this.tokens.agent));
    await grant(this.servers[0].http, all('read'), this.tokens.default);
    return this;
  }

  /** Resolves once Consul lists its services as passing. */
  async addHost(name, services = []) {
    const withTokens = services.map((service) => ({ ...service, token: this.tokens.agent }));
    const host = await this.#host(name, 100 + this.hosts.length, { services: withTokens }).switchTo('consul');
    for (const service of services)
      await eventually(async () =>
        (await this.consul.get(`/v1/health/service/${service.name}?passing`)).text.includes(`"${name}"`),
      );
    return host;
  }

  /** Resolves once the bridge has seen the move. */
  async move(host, program) {
    const joins = program === 'praetor' ? this.praetor.servers.map((server) => `-retry-join=${server.host}`) : [];
    await host.switchTo(program, ...joins);
    await eventually(async () => (await this.status()).ConsulClients.includes(host.name) === (program === 'consul'));
  }

  async status() {
    return (await must(this.ours.get('/v1/operator/migration'))).json;
  }

  get from() {
    return [...this.servers.map(({ url }) => `-from=${url}`), `-from-token=${ROOT}`];
  }

  get #env() {
    return { CONSUL_HTTP_ADDR: this.praetor.servers[0].url, CONSUL_HTTP_TOKEN: ROOT };
  }

  migrate(...args) {
    return praetor(['migrate', ...args], { env: this.#env });
  }

  launch(...args) {
    this.bridges.push(launch(process.execPath, [BINARY, 'migrate', ...args], { env: this.#env }));
    return this.bridges.at(-1);
  }

  async follow(...args) {
    const bridge = this.launch('-follow', ...args);
    await eventually(() => /up to date|Praetor is the home/.test(bridge.stderr) || bridge.code !== undefined);
    if (bridge.code !== undefined) throw new Error(`the bridge ended: ${bridge.stderr}`);
    await eventually(async () => (await this.status()).BridgeUp);
    return bridge;
  }

  async fillKeys(count) {
    const starts = Array.from({ length: Math.ceil(count / 64) }, (_, n) => n * 64).values();
    const work = async () => {
      for (const start of starts) {
        const numbers = Array.from({ length: Math.min(64, count - start) }, (_, n) => start + n);
        await must(
          this.consul.put(
            '/v1/txn',
            numbers.map((n) => setOp(`bulk/${n}`, 'v'.repeat(100))),
          ),
        );
      }
    };
    await Promise.all(Array.from({ length: 4 }, work));
  }

  #host(name, number, config, tokens = {}) {
    const { http, dns, server, serf_lan } = PORTS;
    const host = new Host(name, `${this.subnet}.${number}`, {
      disable_update_check: true,
      encrypt: this.key,
      ports: { http, dns, server, serf_lan, serf_wan: -1 },
      retry_join: Array.from({ length: this.size }, (_, n) => `${this.subnet}.${11 + n}`),
      retry_interval: '1s',
      connect: { enabled: true },
      acl: { enabled: true, default_policy: 'deny', tokens: { ...this.tokens, ...tokens } },
      ...config,
    });
    this.hosts.push(host);
    return host;
  }
}
