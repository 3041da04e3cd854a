import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { waitFor } from '../../sdk/testing.js';
import { PATIENCE_MS, PORTS, TestCluster } from './cluster.js';

const QUICK_WAN =
  'gossip_wan { probe_interval = "500ms" probe_timeout = "250ms" } performance { rpc_hold_timeout = "2s" }';

export const eventually = (probe) => waitFor(probe, PATIENCE_MS);

/** Starts a datacenter of one single server, or of a cluster, which joins the WAN pool of `peer`. */
export async function startDatacenter(t, name, { config = '', peer = undefined, servers = 1 } = {}) {
  const joins = peer ? [`-retry-join-wan=${peer.wanHost}`] : [];
  const cluster = new TestCluster(t, [
    `-datacenter=${name}`,
    `-bootstrap-expect=${servers}`,
    ...joins,
    '-hcl',
    QUICK_WAN,
    '-hcl',
    config,
  ]);
  const wanHost = `${cluster.subnet}.${servers === 1 ? 201 : 1}`;
  if (servers > 1) await cluster.start(servers);
  else await cluster.add([...cluster.args, `-serf-wan-bind=${wanHost}`]).start();
  const [server] = cluster.servers;
  const line = servers === 1 ? await lineTo(t, server, wanHost) : undefined;
  if (peer) await eventually(async () => (await server.http.get('/v1/catalog/datacenters')).json.length > 1);
  return { cluster, server, http: server.http, dns: `${server.host}:${PORTS.dns}`, wanHost, line };
}

/** What other datacenters send to a single server's port goes through this, which can be cut. */
async function lineTo(t, { host }, wanHost) {
  const sockets = new Set();
  const line = { isCut: false, heard: '', cut: () => toggle(true), heal: () => toggle(false) };
  const toggle = (isCut) => {
    line.isCut = isCut;
    for (const socket of sockets) socket.destroy();
  };
  const proxy = createServer((near) => {
    if (line.isCut) return near.destroy();
    const far = connect(PORTS.server, host);
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      from.on('data', (bytes) => {
        line.heard += bytes.toString('latin1');
      });
      sockets.add(from.on('error', () => {}).once('close', () => sockets.delete(from) && to.destroy()));
      from.pipe(to);
    }
  });
  await once(proxy.listen(PORTS.server, wanHost), 'listening');
  t.teardown(() => {
    proxy.close();
    toggle(true);
  });
  return line;
}
