// An etcd cluster of three members that the servers do not manage, with a relay in front of each member.
import { join } from 'node:path';
import { waitFor } from '../../sdk/testing.js';
import { launch } from '../support/binary.js';
import { PATIENCE_MS } from '../support/cluster.js';
import { httpClient } from '../support/http.js';
import { scratchDirectory } from '../support/server.js';
import { startRelay } from './relay.js';
import { HISTORY_SECONDS } from './timeouts.js';

const [CLIENT_PORT, PEER_PORT] = [12_379, 12_380];

class Member {
  dataDir = join(scratchDirectory(), 'etcd');
  wrapper = [];
  log = '';

  constructor(etcd, number, subnet) {
    Object.assign(this, { etcd, name: `e${number}`, host: `${subnet}.${10 + number}` });
    this.relay = { host: `${subnet}.${20 + number}`, port: CLIENT_PORT };
    this.clientUrl = `http://${this.host}:${CLIENT_PORT}`;
    this.peerUrl = `http://${this.host}:${PEER_PORT}`;
  }

  start() {
    const flags = {
      name: this.name,
      'data-dir': this.dataDir,
      'listen-client-urls': this.clientUrl,
      'advertise-client-urls': this.clientUrl,
      'listen-peer-urls': this.peerUrl,
      'initial-advertise-peer-urls': this.peerUrl,
      'initial-cluster': this.etcd.members.map(({ name, peerUrl }) => `${name}=${peerUrl}`).join(),
      'auto-compaction-mode': 'periodic',
      'auto-compaction-retention': `${HISTORY_SECONDS}s`,
      // The default of 100,000 entries takes hundreds of megabytes in a long run.
      'snapshot-count': 5000,
      logger: 'zap',
      'log-level': 'error',
    };
    const args = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
    const [program, ...rest] = [...this.wrapper, this.etcd.binary, ...args];
    this.run = launch(program, rest);
    this.run.child.stderr.on('data', (text) => {
      this.log += text;
    });
  }

  stop(signal = 'SIGKILL') {
    return this.run?.stop(signal);
  }

  async status() {
    const http = httpClient(this.clientUrl, { signal: AbortSignal.timeout(2000) });
    return (await http.send('POST', '/v3/maintenance/status', {})).json;
  }
}

export class ExternalEtcd {
  constructor(binary, subnet) {
    this.binary = binary;
    this.members = [1, 2, 3].map((number) => new Member(this, number, subnet));
  }

  /** The arguments that make a server use it. */
  get serverArgs() {
    const endpoints = this.members.map(({ relay }) => `${relay.host}:${relay.port}`);
    return ['-hcl', `storage { etcd { endpoints = ${JSON.stringify(endpoints)} } }`];
  }

  async start(network, delays) {
    for (const member of this.members) {
      network?.attach(member);
      network?.addOwnAddress(member.relay.host);
      await startRelay(member.relay, { host: member.host, port: CLIENT_PORT }, delays);
      member.start();
    }
    await this.leader();
  }

  /** Resolves to the leader, once all members answer and agree on it. */
  leader() {
    return waitFor(async () => {
      const statuses = await Promise.all(this.members.map((member) => member.status()));
      return this.members.find((_, n) => statuses.every(({ leader }) => leader === statuses[n].header.member_id));
    }, PATIENCE_MS);
  }

  async stop() {
    await Promise.all(this.members.map((member) => member.stop()));
  }
}
