// Support for an external etcd cluster.
import { readFile } from 'node:fs/promises';
import { Compare_Target, KV, Lease, type Pair } from '../../gen/etcdserverpb/etcd_pb.js';
import { invalid, messageOf } from '../lib/errors.js';
import { joinHostPort } from '../lib/net/address.js';
import type { EtcdUser } from '../storage/etcd/auth.js';
import type { EtcdAddress } from '../storage/etcd/client.js';
import { type Guard, Keys, put, textOf } from '../storage/etcd/keys.js';
import type { ExternalConfig } from './config.js';
import type { EtcdDependencies } from './dependencies.js';

const LISTING_SECONDS = 60n;

export async function externalAddress({ endpoints, tls, user }: ExternalConfig): Promise<EtcdAddress> {
  return {
    targets: endpoints,
    tls: tls && {
      ca: await read(tls.caFile),
      cert: await read(tls.certFile),
      key: await read(tls.keyFile),
      serverName: tls.serverName,
    },
    user: user && (await userOf(user)),
  };
}

async function userOf(user: NonNullable<ExternalConfig['user']>): Promise<EtcdUser> {
  const password = async (): Promise<string> =>
    'password' in user ? user.password : textOf(await read(user.passwordFile)).replace(/\r?\n$/, '');
  if (!(await password())) throw invalid('storage.etcd.password_file is empty');
  return { name: user.name, password };
}

async function read(path: string | undefined): Promise<Buffer | undefined> {
  if (!path) return undefined;
  return await readFile(path).catch((error: unknown) => Promise.reject(invalid(`storage.etcd: ${messageOf(error)}`)));
}

/**
 * Registers this server in etcd, and joins the other registered servers by gossip, so that they need no -retry-join.
 */
export class Rendezvous {
  readonly #keys: Keys;
  #lease: bigint | undefined;

  constructor(
    private readonly deps: EtcdDependencies,
    prefix: string,
  ) {
    this.#keys = new Keys(prefix);
  }

  async step(): Promise<void> {
    const { id, etcd, lan, book } = this.deps;
    const { pairs } = await etcd.call(KV.method.range, this.#keys.servers);
    await this.#list(pairs.find(({ key }) => this.#keys.server(id).equals(key)));
    const known = new Set(book.all().map((server) => textOf(this.#keys.server(server.id))));
    await Promise.all(pairs.filter(({ key }) => !known.has(textOf(key))).map(({ value }) => lan.join(textOf(value))));
  }

  /**
   * A put from this server's previous run, with its former address, may still be on its way. Each put is guarded by the
   * listing that it replaces, so that one fails once this run has written. If it lands first, the next step replaces it.
   */
  async #list(listed: Pair | undefined): Promise<void> {
    const { id, etcd, lan, electionMs } = this.deps;
    if (this.#lease === undefined || !(await etcd.renew(this.#lease, electionMs)))
      this.#lease = (await etcd.call(Lease.method.leaseGrant, { ttlSeconds: LISTING_SECONDS })).id;
    const [key, address] = [this.#keys.server(id), joinHostPort(lan.pool.self.host, lan.pool.self.port)];
    if (listed?.lease === this.#lease && textOf(listed.value) === address) return;
    const isUnchanged: Guard = {
      key,
      target: Compare_Target.MOD,
      expected: { case: 'modRevision', value: listed?.modRevision ?? 0n },
    };
    await etcd.call(KV.method.txn, { compare: [isUnchanged], success: [put(key, address, this.#lease)] });
  }
}
