import { isIP } from 'node:net';
import { type Coordinate, State } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import type { Config } from '../config/config.js';
import { Gossip } from '../gossip/gossip.js';
import { answerForDatacenter } from '../gossip/remote-keys.js';
import { invalid, type PraetorError } from '../lib/errors.js';
import type { StoredFiles } from '../lib/files/stored-files.js';
import { distance } from '../lib/net/vivaldi.js';
import { API_VERSION, revision } from '../lib/process/package.js';
import type { Logger } from '../lib/telemetry/logger.js';

/** The datacenter's own pool and, unless it is switched off, the one of all datacenters' servers. */
export class Pools {
  private constructor(
    readonly lan: Gossip,
    readonly wan: Gossip | undefined,
  ) {}

  static async open(config: Config, id: string, log: Logger, defer: (cleanup: () => unknown) => void): Promise<Pools> {
    const { cluster, datacenter } = config;
    const expect = cluster?.consensus.kind === 'managed' ? cluster.consensus.expect : 0;
    // Consul's clients read these names.
    const identity = { dc: datacenter, id, build: `${API_VERSION}:${revision()}`, vsn: '2', segment: '' };
    const asServer = {
      role: 'consul',
      port: String(config.ports.server),
      ...(!cluster && { bootstrap: '1' }),
      ...(expect > 0 && { expect: String(expect) }),
    };
    const tags: Record<string, string> = { ...identity, ...(config.role === 'client' ? { role: 'node' } : asServer) };
    const open = async (pool: Config['gossip']['lan'], more: object): Promise<Gossip> => {
      const gossip = await Gossip.open(pool, { name: config.node.name, datacenter, tags: { ...tags, ...more } }, log);
      defer(() => gossip.stop());
      return gossip;
    };
    const wan = config.gossip.wan && (await open(config.gossip.wan, {}));
    const { advertise } = config.gossip.lan;
    // Each port can be bound to an address of its own.
    const otherListeners = {
      ...(config.node.address !== advertise && { server_host: config.node.address }),
      ...(wan && { wan_join_port: String(wan.pool.self.port) }),
      ...(wan && wan.pool.self.host !== advertise && { wan_join_host: wan.pool.self.host }),
    };
    const pools = new Pools(await open(config.gossip.lan, otherListeners), wan);
    if (wan) answerForDatacenter(wan, pools.lan);
    pools.#joinServersInWan();
    return pools;
  }

  get all(): Gossip[] {
    return this.wan ? [this.wan, this.lan] : [this.lan];
  }

  /** The servers of all datacenters that have not left, by name. */
  wanServers(): { datacenter: string; node: string; coordinate: Coordinate | undefined }[] {
    const pool = this.wan?.pool;
    const members = (pool?.claims() ?? []).filter(({ state }) => state < State.LEFT);
    return members
      .sort((a, b) => (a.name < b.name ? -1 : 1))
      .map(({ name, tags: { dc: datacenter = '' } }) => ({
        datacenter,
        node: name.slice(0, -datacenter.length - 1),
        coordinate: name === pool?.self.name ? pool.coordinates.own : pool?.coordinates.of(name),
      }));
  }

  /** This one first, and the others by the median round trip to their servers. */
  datacenters(): string[] {
    const own = this.lan.pool.self.tags.dc ?? '';
    const here = this.wan?.pool.coordinates.own;
    const servers = this.wanServers();
    const medianOf = (wanted: string): number => {
      const times = servers
        .filter(({ datacenter }) => datacenter === wanted)
        .map(({ coordinate }) => (here && coordinate ? distance(here, coordinate) : Number.MAX_VALUE));
      return times.sort((a, b) => a - b)[times.length >> 1] ?? 0;
    };
    const others = [...new Set(servers.map(({ datacenter }) => datacenter))].filter((name) => name !== own).sort();
    return [own, ...others.sort((a, b) => medianOf(a) - medianOf(b))];
  }

  choose(wan: boolean): Gossip {
    if (!wan) return this.lan;
    if (!this.wan) throw invalid('this agent is in no WAN pool: it is a client agent, or ports.serf_wan is -1');
    return this.wan;
  }

  async read(directory: string, files: StoredFiles): Promise<void> {
    for (const gossip of this.all) await gossip.read(directory, files);
  }

  async start(): Promise<void> {
    for (const gossip of this.all) await gossip.start();
  }

  async joinConfigured(gaveUp: (error: PraetorError) => void): Promise<void> {
    for (const gossip of this.all) await gossip.joinConfigured(gaveUp);
  }

  async leave(): Promise<void> {
    await Promise.all(this.all.map(({ pool }) => pool.leave()));
  }

  // Servers that find each other in the LAN pool also join each other in the WAN pool.
  #joinServersInWan(): void {
    const { lan, wan } = this;
    if (!wan) return;
    lan.pool.onChange(({ name, host, tags, state }) => {
      const port = Number(tags.wan_join_port);
      if (state !== State.ALIVE || name === lan.pool.self.name || !(port > 0 && port < 65_536)) return;
      const isThere = wan.pool.claims().some((claim) => claim.tags.id === tags.id && claim.state === State.ALIVE);
      if (isThere) return;
      // The advertised address may not be reachable from inside the datacenter.
      for (const each of [host, tags.wan_join_host ?? ''].filter(isIP))
        wan.pool.join({ host: each, port }).catch(() => {});
    });
  }
}
