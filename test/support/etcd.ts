import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { status } from '@grpc/grpc-js';
import { KV } from '../../gen/etcdserverpb/etcd_pb.js';
import { Etcd } from '../../internal/storage/etcd/client.js';
import { waitFor } from '../../sdk/testing.js';
import { launch } from './binary.js';
import { ownSubnet } from './loopback.js';
import { scratchDirectory } from './server.js';

/** A real etcd of one member, with its default limits. It stops with the test. */
export async function etcdFor(t, more = [], scheme = 'http') {
  const host = `${ownSubnet()}.200`;
  const [client, peer] = [`${scheme}://${host}:12379`, `http://${host}:12380`];
  const etcd = {
    address: `${host}:12379`,
    dataDir: join(scratchDirectory(), 'etcd'),
    async start() {
      const urls = [
        `--listen-client-urls=${client}`,
        `--advertise-client-urls=${client}`,
        `--listen-peer-urls=${peer}`,
        `--initial-advertise-peer-urls=${peer}`,
      ];
      const run = launch('etcd', [`--data-dir=${etcd.dataDir}`, `--initial-cluster=default=${peer}`, ...urls, ...more]);
      etcd.stop = run.stop;
      await waitFor(async () => {
        if (run.code !== undefined) return true;
        const socket = connect(12379, host);
        return await once(socket, 'connect').finally(() => socket.destroy());
      }, 30_000);
      if (run.code !== undefined)
        throw new Error(`etcd did not start ("npm test" fetches it if it is missing): ${run.stderr}`);
    },
  };
  t.teardown(() => etcd.stop());
  await etcd.start();
  return etcd;
}

/** Resolves to a client of that etcd, once it has a leader. It closes with the test. */
export async function etcdClientFor(t, { address }, user?) {
  const client = new Etcd({ targets: [address], user });
  t.teardown(() => client.close());
  const isServing = ({ code }) => code !== status.UNAVAILABLE && code !== status.DEADLINE_EXCEEDED;
  await waitFor(() => client.call(KV.method.range, { key: Buffer.from('k') }).catch(isServing), 30_000);
  return client;
}
