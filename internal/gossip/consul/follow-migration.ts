import { isIP } from 'node:net';
import { State } from '../../../gen/praetor/gossip/v1/gossip_pb.js';
import { shared } from '../../lib/async/serial.js';
import { messageOf } from '../../lib/errors.js';
import { splitHostPort } from '../../lib/net/address.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import type { Endpoint } from '../environment.js';
import type { Keyring } from '../keyring.js';
import type { Network } from '../network.js';
import type { Pool } from '../pool.js';
import type { ConsulMembership } from './membership.js';
import { CONSUL_POOL_TAG } from './tags.js';

/**
 * Makes this agent a member of Consul's pool for as long as a server announces a migration. A failed server's word
 * counts while no other is alive, so that an outage of Praetor's servers ends no session in Consul.
 */
export function followMigration(
  pool: Pool,
  keyring: Keyring,
  network: Network,
  log: Logger,
  signal: AbortSignal,
): void {
  let membership: ConsulMembership | undefined;
  let servers: Endpoint[] = [];
  const update = shared(async () => {
    const all = pool.claims().filter(({ tags }) => tags.role === 'consul' && CONSUL_POOL_TAG in tags);
    const alive = all.filter(({ state }) => state < State.FAILED);
    const listed = (alive.length > 0 ? alive : all).flatMap(({ tags }) => tags[CONSUL_POOL_TAG]?.split(',') ?? []);
    const isWanted = !signal.aborted && pool.self.state < State.LEFT;
    servers = [...new Set(isWanted ? listed : [])]
      .filter(Boolean)
      .map((each) => splitHostPort(each, 0))
      .filter(({ host }) => isIP(host));
    if (servers.length === 0) {
      membership?.stop();
      membership = network.consul = undefined;
    } else if (!membership) {
      const { ConsulMembership } = await import('./membership.js');
      membership = new ConsulMembership({
        self: pool.self,
        keyring,
        servers: () => servers,
        find: (name) => pool.claims().find((member) => member.name === name && member.state < State.FAILED),
        isPraetor: ({ host, port }) =>
          pool.claims().some((member) => member.host === host && member.port === port && member.state < State.FAILED),
        send: (to, datagram) => network.sendDatagram(to, datagram),
      });
      network.consul = membership;
      membership.announce();
      log.info({}, "a migration is in progress, so this agent also answers in Consul's gossip pool");
    }
  });
  const refresh = (): void =>
    void update().catch((error: unknown) => log.warn({ reason: messageOf(error) }, "Consul's pool cannot be joined"));
  pool.onChange(({ name, tags }) => {
    if (CONSUL_POOL_TAG in tags || (membership && name === pool.self.name)) refresh();
  });
  signal.addEventListener('abort', refresh);
  refresh();
}
