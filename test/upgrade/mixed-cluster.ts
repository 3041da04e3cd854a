// A cluster with ACLs and gossip encryption, whose agents can each be of any build.
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { KV } from '../../gen/etcdserverpb/etcd_pb.js';
import { ETCD_CLIENT_SOCKET } from '../../internal/rpc/run-directory.js';
import { Etcd } from '../../internal/storage/etcd/client.js';
import { Keys, textOf } from '../../internal/storage/etcd/keys.js';
import { waitFor } from '../../sdk/testing.js';
import { as, DENY, ROOT } from '../support/acl.js';
import { PATIENCE_MS, STEADY, TestCluster } from '../support/cluster.js';
import { etcdFor } from '../support/etcd.js';
import { cliOf } from './commands.js';
import { CURRENT } from './releases.js';

/** Each agent has an address of its own. */
export const GRPC_PORT = 18502;

/** The first release takes a checkpoint every 30 s, and has no setting for that. */
const QUICK_CHECKPOINTS = ['-hcl', 'storage { etcd { checkpoint_interval = "1s" } }'];

export class MixedCluster extends TestCluster {
  #common = [
    '-hcl',
    DENY,
    '-hcl',
    `acl { tokens { agent = "${ROOT}" } }`,
    `-encrypt=${randomBytes(32).toString('base64')}`,
  ];
  #etcd;

  /** Three servers of one build. They stop with the test. */
  static async of(t, build, etcdKind) {
    const external = etcdKind === 'external' ? await etcdFor(t) : undefined;
    const cluster = new MixedCluster(t);
    const storage = external
      ? ['-hcl', `storage { etcd { endpoints = ["${external.address}"] } }`]
      : ['-bootstrap-expect=3'];
    const servers = [1, 2, 3].map(() => withToken(cluster.add([...cluster.#common, ...STEADY, ...storage])));
    const sockets = servers.map(({ dataDir }) => `unix:${join(dataDir, 'run', ETCD_CLIENT_SOCKET)}`);
    cluster.#etcd = new Etcd({ targets: external ? [external.address] : sockets });
    t.teardown(() => cluster.#etcd.close());
    await Promise.all(servers.map((server) => startAs(build, server)));
    await cluster.settled();
    return cluster;
  }

  /** Resolves once the agent is in the catalog. */
  async startClientOf(build) {
    const client = withToken(this.addClient(...this.#common, `-grpc-port=${GRPC_PORT}`));
    client.command = build.command;
    await client.start();
    await client.until(`/v1/health/node/${client.name}`, (checks) => checks[0]?.Status === 'passing');
    return client;
  }

  /** Stops these servers together, and starts them as this build. */
  async restartAs(build, servers, signal) {
    await Promise.all(servers.map((server) => server.stop(signal)));
    await Promise.all(servers.map((server) => startAs(build, server)));
    await this.settled();
  }

  /** Resolves once this server leads, and has ended a checkpoint of its own. The caller must keep writing. */
  async checkpointAt(server) {
    const leads = async () => (await this.leader()) === server;
    let before;
    await waitFor(async () => {
      if (!(await leads())) {
        before = undefined;
        await cliOf(CURRENT, server)(`operator raft transfer-leader -id ${server.id}`);
        return false;
      }
      const number = await this.#checkpointNumber();
      before ??= number;
      return number > before && (await leads());
    }, 2 * PATIENCE_MS);
  }

  async #checkpointNumber() {
    const { pairs } = await this.#etcd.call(KV.method.range, { key: new Keys('praetor/').checkpoint });
    return Number(textOf(pairs[0]?.value));
  }
}

function startAs(build, server) {
  server.command = build.command;
  return server.start(...(build === CURRENT ? QUICK_CHECKPOINTS : []));
}

const withToken = (agent) => Object.assign(agent, { http: as(agent.http, ROOT) });
