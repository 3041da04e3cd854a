import { lookup } from 'node:dns/promises';
import { join } from 'node:path';
import { create, toJsonString } from '@bufbuild/protobuf';
import { type Member, PacketSchema, State } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import { failureLogger, repeat } from '../lib/async/repeat.js';
import { shared } from '../lib/async/serial.js';
import { discover } from '../lib/discover/discover.js';
import { isCloudQuery } from '../lib/discover/query.js';
import { invalid, messageOf, PraetorError, systemCodeOf } from '../lib/errors.js';
import { writeDurably } from '../lib/files/durable-file.js';
import type { StoredFiles } from '../lib/files/stored-files.js';
import { joinHostPort, matchNetworks, sourceAddress, splitHostPort } from '../lib/net/address.js';
import { fromJsonString } from '../lib/protobuf/decode.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { type Clock, sleep, systemClock } from '../lib/time/clock.js';
import { CONSUL_ADVICE, isConsulAgent } from './consul/detect.js';
import { followMigration } from './consul/follow-migration.js';
import type { Timing } from './environment.js';
import { answerKeyQueries } from './key-rotation.js';
import { Keyring, type KeyringFile, readKeyring } from './keyring.js';
import { Network } from './network.js';
import { Pool } from './pool.js';

/** One pool's part of the configuration. */
export interface GossipConfig {
  readonly kind: 'lan' | 'wan';
  readonly bind: string;
  readonly port: number;
  readonly advertise: string;
  readonly timing: Timing;
  readonly allowedNetworks: readonly string[];
  readonly key: Uint8Array | undefined;
  readonly verifyIncoming: boolean;
  readonly verifyOutgoing: boolean;
  readonly keepKeyring: boolean;
  readonly rejoinAfterLeave: boolean;
  /** Tried once. The agent does not start unless one answers. */
  readonly startJoin: readonly string[];
  /** Addresses, and queries of cloud auto-join. Tried until one answers, or `retryMax` times if that is above 0. */
  readonly retryJoin: readonly string[];
  readonly retryIntervalMs: number;
  readonly retryMax: number;
}

interface Identity {
  readonly name: string;
  readonly datacenter: string;
  readonly tags: Record<string, string>;
}

const MEMBERS_LOST =
  'The members that this agent last knew are lost: unless retry_join is set or one of them finds it, run "praetor join"';

// A monotonic clock, whose timers do not keep a stopping process alive.
const steadyClock: Clock = {
  now: () => new Date(performance.timeOrigin + performance.now()),
  after(ms, callback) {
    const timer = setTimeout(callback, ms).unref();
    return () => clearTimeout(timer);
  },
};

/** A pool on a real network, with its keyring and its stored member list. */
export class Gossip {
  readonly #lifetime = new AbortController();
  #saved: Promise<void> = Promise.resolve();
  #keyringFile: KeyringFile | undefined;
  #membersFile: { readonly path: string; readonly members: readonly Member[] } | undefined;

  private constructor(
    readonly pool: Pool,
    readonly keyring: Keyring,
    private readonly network: Network,
    readonly config: GossipConfig,
    private readonly log: Logger,
  ) {}

  /** Binds the ports. Nothing is sent, answered or stored before `start`. */
  static async open(config: GossipConfig, { name, datacenter, tags }: Identity, log: Logger): Promise<Gossip> {
    const { kind, timing } = config;
    const keyring = new Keyring(config);
    const allows = config.allowedNetworks.length > 0 ? matchNetworks(config.allowedNetworks) : undefined;
    const network = await Network.open({
      what: `${kind.toUpperCase()} gossip`,
      host: config.bind,
      port: config.port,
      keyring,
      allows,
      log,
    });
    const self = {
      name: kind === 'wan' ? `${name}.${datacenter}` : name,
      host: config.advertise,
      port: network.port,
      tags,
    };
    const label = kind === 'wan' ? 'wan' : `lan:${datacenter}`;
    const pool = new Pool({
      name: label,
      self,
      transport: network,
      clock: steadyClock,
      random: Math.random,
      timing,
      allows,
    });
    answerKeyQueries(pool, keyring);
    return new Gossip(pool, keyring, network, config, log);
  }

  /** Reads the keyring and the member list from the directory where they are stored. It writes nothing. */
  async read(directory: string, files: StoredFiles): Promise<void> {
    const { kind, keepKeyring } = this.config;
    if (keepKeyring) this.#keyringFile = await readKeyring(join(directory, `${kind}.keyring`));
    const path = join(directory, `${kind}.members`);
    // The list only helps in rejoining, so not even an I/O error stops the agent from starting.
    const members = await files
      .read(path, parseMembers, MEMBERS_LOST)
      .catch((error: unknown) => void this.log.warn({ file: path }, messageOf(error)));
    this.#membersFile = { path, members: members ?? [] };
  }

  async start(): Promise<void> {
    const { kind, key } = this.config;
    await this.keyring.load(this.#keyringFile, key);
    if (key && !this.keyring.keys.some((each) => each.equals(key))) {
      this.log.warn(
        {},
        `the stored ${kind.toUpperCase()} keyring is used, and does not hold the key of the setting encrypt`,
      );
    }
    if (this.#membersFile) this.#persistIn(this.#membersFile.path);
    this.network.start(this.pool);
    this.pool.start(this.#formerMembers());
    this.#logChanges();
    if (kind === 'lan') followMigration(this.pool, this.keyring, this.network, this.log, this.#lifetime.signal);
  }

  /** Resolves to the names of the members that answered. A name may stand for several addresses. */
  async join(address: string): Promise<string[]> {
    const { host, port } = splitHostPort(address, this.config.port || this.network.port);
    const failure = (error: unknown): PraetorError =>
      new PraetorError('unknown', `Failed to join ${joinHostPort(host, port)}: ${messageOf(error)}`);
    const found = await lookup(host, { all: true }).catch((error: unknown) => Promise.reject(failure(error)));
    const joinAt = (ip: string): Promise<string> =>
      this.pool.join({ host: ip, port }).catch(async (error: unknown) => {
        const mayAsk = systemCodeOf(error) !== 'ECONNREFUSED' && !this.#lifetime.signal.aborted;
        const isConsul = mayAsk && (await isConsulAgent({ host: ip, port }, sourceAddress(this.config.bind, ip)));
        throw isConsul ? new Error(`it is ${CONSUL_ADVICE}`) : error;
      });
    const outcomes = await Promise.allSettled(found.map(({ address: ip }) => joinAt(ip)));
    const names = outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
    const refused = outcomes.find((outcome) => outcome.status === 'rejected');
    // The join has failed if another address refused, and only this member itself answered.
    if (refused && names.every((name) => name === this.pool.self.name)) throw failure(refused.reason);
    return names;
  }

  /** Joins as the configuration says. `gaveUp` is called if the retries run out. */
  async joinConfigured(gaveUp: (error: PraetorError) => void): Promise<void> {
    if (this.config.startJoin.length > 0) await this.#joinAny(this.config.startJoin);
    if (this.config.retryJoin.length > 0) this.#retryJoin().then(() => this.#rejoinLostServers(), gaveUp);
  }

  async stop(): Promise<void> {
    this.#lifetime.abort();
    this.pool.stop();
    await Promise.all([this.network.close(), this.#saved]);
  }

  async #joinAny(addresses: readonly string[]): Promise<void> {
    const failures: unknown[] = [];
    const joinOne = async (address: string): Promise<void> => {
      const names = await this.join(address).catch((error: unknown) => void failures.push(error));
      if (!names?.some((name) => name !== this.pool.self.name)) throw new Error('no other member was reached');
    };
    const joinFound = async (query: string): Promise<void> => {
      const found = await discover(query, this.#lifetime.signal).catch((error: unknown) => void failures.push(error));
      if (found) this.log.info({ pool: this.config.kind, addresses: found }, 'cloud auto-join has found machines');
      await Promise.any((found ?? []).map(joinOne));
    };
    // It is not an error to find only this member, as the first agent of a pool does.
    await Promise.any(addresses.map((each) => (isCloudQuery(each) ? joinFound : joinOne)(each))).catch(() => {
      if (failures.length > 0) throw new PraetorError('unavailable', failures.map(messageOf).join('; '));
    });
  }

  // Servers that are started together should not wait a whole interval for each other.
  async #retryJoin(): Promise<void> {
    const { retryJoin, retryIntervalMs, retryMax } = this.config;
    const { signal } = this.#lifetime;
    // A cloud limits the rate of calls to its API, for the whole account.
    const stepMs = retryJoin.some(isCloudQuery) ? 3000 : 200;
    const logFailure = failureLogger(this.log, 'warn', 'joining failed, and will be tried again');
    for (let attempt = 1; !signal.aborted; attempt++) {
      try {
        return await this.#joinAny(retryJoin);
      } catch (error) {
        if (retryMax > 0 && attempt > retryMax)
          throw new PraetorError('unavailable', `gave up joining after ${attempt} tries: ${messageOf(error)}`);
        if (!signal.aborted) logFailure(error);
      }
      await sleep(systemClock, retryMax > 0 ? retryIntervalMs : Math.min(retryIntervalMs, stepMs * attempt), signal);
    }
  }

  /** Servers that have all come back at other addresses, without their disks, would never find a client agent again. */
  async #rejoinLostServers(): Promise<void> {
    const isServer = (member: Member): boolean => member.tags.role === 'consul' && statusOf(member) === 'alive';
    if (this.pool.self.tags.role === 'consul') return;
    const step = async (): Promise<void> => {
      if (statusOf(this.pool.self) === 'alive' && !this.pool.claims().some(isServer))
        await this.#joinAny(this.config.retryJoin);
    };
    await sleep(systemClock, this.config.retryIntervalMs, this.#lifetime.signal);
    await repeat(
      this.config.retryIntervalMs,
      this.#lifetime.signal,
      step,
      failureLogger(this.log, 'warn', 'no server is known, and joining failed'),
    );
  }

  #formerMembers(): Member[] {
    const [self, ...others] = this.#membersFile?.members ?? [];
    if (self?.state === State.LEFT && !this.config.rejoinAfterLeave) return [];
    return others.filter(({ state }) => state !== State.LEFT);
  }

  /** Keeps the list of members in the file up to date from now on. */
  #persistIn(path: string): void {
    const logFailure = failureLogger(this.log, 'warn', `${path} cannot be written`);
    const save = shared(async () => {
      await sleep(systemClock, 200, this.#lifetime.signal);
      const news = this.pool.claims();
      await writeDurably(path, toJsonString(PacketSchema, create(PacketSchema, { news }))).catch(logFailure);
    });
    this.pool.onChange(() => {
      if (!this.#lifetime.signal.aborted) this.#saved = save();
    });
  }

  #logChanges(): void {
    const logged = new Map<string, string>();
    this.pool.onChange((member) => {
      const status = statusOf(member);
      if (member.name === this.pool.self.name || logged.get(member.name) === status) return;
      if (member.state === State.PRUNED) logged.delete(member.name);
      else logged.set(member.name, status);
      this.log.info(
        { pool: this.config.kind, member: member.name, address: joinHostPort(member.host, member.port) },
        `member ${status}`,
      );
    });
  }
}

/** The first member in the list is the agent that wrote it. */
function parseMembers(text: string): Member[] {
  const { news } = fromJsonString(PacketSchema, text);
  if (news.length === 0) throw invalid('it holds no member');
  return news;
}

/** Outside the pool, a suspect member is reported as alive. */
export function statusOf({ state }: Member): 'alive' | 'failed' | 'left' {
  if (state === State.FAILED) return 'failed';
  return state > State.FAILED ? 'left' : 'alive';
}
