// Servers on an etcd cluster that someone else runs.
import { readFile } from 'node:fs/promises';
import { KV, Lease } from '../../gen/etcdserverpb/etcd_pb.js';
import { ServerService } from '../../gen/praetor/cluster/v1/server_pb.js';
import { joinHostPort } from '../lib/address.js';
import { invalid, messageOf, PraetorError } from '../lib/errors.js';
import type { EtcdAddress } from '../storage/raft/etcd.js';
import { Keys, put, textOf } from '../storage/raft/keys.js';
import type { ExternalConfig } from './config.js';
import type { Roster, Seat } from './roster.js';
import type { Wiring } from './wiring.js';

const LISTING_SECONDS = 60n;

export async function externalAddress({ endpoints, tls }: ExternalConfig): Promise<EtcdAddress> {
  const read = async (path: string | undefined): Promise<Buffer | undefined> =>
    path
      ? await readFile(path).catch((error: unknown) => Promise.reject(invalid(`storage.etcd: ${messageOf(error)}`)))
      : undefined;
  return {
    targets: endpoints.map((endpoint) => `dns:${endpoint}`),
    tls: tls && {
      ca: await read(tls.caFile),
      cert: await read(tls.certFile),
      key: await read(tls.keyFile),
      serverName: tls.serverName,
    },
  };
}

/** Lists this server in etcd, and joins the others that are listed, so that they need no -retry-join. */
export class Rendezvous {
  readonly #keys: Keys;
  #lease: bigint | undefined;

  constructor(
    private readonly wiring: Wiring,
    prefix: string,
  ) {
    this.#keys = new Keys(prefix);
  }

  async step(): Promise<void> {
    const { id, etcd, lan, book, electionMs } = this.wiring;
    if (this.#lease === undefined || !(await etcd.renew(this.#lease, electionMs))) {
      const { id: lease } = await etcd.call(Lease.method.leaseGrant, { ttlSeconds: LISTING_SECONDS });
      await etcd.call(KV.method.txn, {
        success: [put(this.#keys.server(id), joinHostPort(lan.pool.self.host, lan.pool.self.port), lease)],
      });
      this.#lease = lease;
    }
    const known = new Set(book.all().map((server) => textOf(this.#keys.server(server.id))));
    const { pairs } = await etcd.call(KV.method.range, this.#keys.servers);
    await Promise.all(pairs.filter(({ key }) => !known.has(textOf(key))).map(({ value }) => lan.join(textOf(value))));
  }
}

/** No server has a vote of its own here, so the roster is simply the servers that gossip knows to be running. */
export class ExternalRoster implements Roster {
  constructor(private readonly wiring: Wiring) {}

  async seats(): Promise<Seat[]> {
    return this.wiring.book.alive().map(({ id }) => ({ id, voter: true }));
  }

  admit = refuse;
  promote = refuse;
  remove = refuse;

  async handOver(id: string): Promise<void> {
    await this.wiring.rpc.call(id, ServerService.method.lead, {});
  }
}

function refuse(): Promise<never> {
  return Promise.reject(
    new PraetorError(
      'failed_precondition',
      'these servers use an external etcd cluster, and have no Raft group to change',
    ),
  );
}
