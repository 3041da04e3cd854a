import type { Timing } from '../gossip/environment.js';
import type { GossipConfig } from '../gossip/gossip.js';
import { invalid } from '../lib/errors.js';
import { isAnyAddress } from '../lib/net/address.js';
import type { Settings } from './settings.js';

/** `advertise` is the node's address on that network. */
export function gossipOf(
  given: Settings,
  kind: 'lan' | 'wan',
  bind: string,
  advertise: string,
  port: number,
): GossipConfig {
  const wan = kind === 'wan';
  const ownBind = wan ? given.serf_wan : given.serf_lan;
  const isChosen = (wan && given.advertise_addr_wan) || given.advertise_addr;
  return {
    kind,
    bind: ownBind ?? bind,
    port,
    advertise: ownBind && !isChosen && !isAnyAddress(ownBind) ? ownBind : advertise,
    timing: timingOf(given, kind),
    allowedNetworks: wan ? given.serf_wan_allowed_cidrs : given.serf_lan_allowed_cidrs,
    key: given.encrypt?.length ? given.encrypt : undefined,
    verifyIncoming: given.encrypt_verify_incoming,
    verifyOutgoing: given.encrypt_verify_outgoing,
    keepKeyring: !given.disable_keyring_file,
    rejoinAfterLeave: given.rejoin_after_leave,
    startJoin: wan ? given.start_join_wan : given.start_join,
    retryJoin: wan ? given.retry_join_wan : given.retry_join,
    retryIntervalMs: wan ? given.retry_interval_wan : given.retry_interval,
    retryMax: wan ? given.retry_max_wan : given.retry_max,
  };
}

function timingOf(given: Settings, kind: 'lan' | 'wan'): Timing {
  const block = given[`gossip_${kind}`];
  if (block.probe_timeout > block.probe_interval)
    throw invalid(`gossip_${kind}.probe_timeout cannot be longer than its probe_interval`);
  return {
    probeIntervalMs: block.probe_interval,
    // The indirect probes need some of the interval too.
    probeTimeoutMs: Math.min(block.probe_timeout, block.probe_interval * 0.6),
    gossipIntervalMs: block.gossip_interval,
    gossipNodes: block.gossip_nodes,
    retransmitMult: block.retransmit_mult,
    suspicionMult: block.suspicion_mult,
    reconnectTimeoutMs: kind === 'wan' ? given.reconnect_timeout_wan : given.reconnect_timeout,
  };
}
