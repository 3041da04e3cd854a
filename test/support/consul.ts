import { waitFor } from '../../sdk/testing.js';
import { as, ROOT } from './acl.js';
import { launch } from './binary.js';
import { httpClient } from './http.js';
import { ownSubnet } from './loopback.js';
import { programFor } from './programs.js';

const env = { CHECKPOINT_DISABLE: '1' };

/** Runs Consul's own CLI. */
export const consulCli = (address, ...args) =>
  launch('consul', args, { env: { ...env, CONSUL_HTTP_ADDR: address, CONSUL_HTTP_TOKEN: ROOT } }).exited;

/** A real Consul server with ACLs, alone on an address of loopback. It stops with the test. */
export async function consulFor(t, dataDir, more = '') {
  const host = `${ownSubnet()}.1`;
  const config = `disable_update_check = true
    ports { dns = -1, http = 18500, server = 18300, serf_lan = 18301, serf_wan = -1 }
    performance { raft_multiplier = 1 }
    connect { enabled = true }
    acl { enabled = true, default_policy = "deny", enable_token_persistence = true, tokens { master = "${ROOT}" } }`;
  const flags = ['-server', '-bootstrap', '-node=host', `-bind=${host}`, `-client=${host}`, `-data-dir=${dataDir}`];
  const run = programFor(t, ['consul', 'agent', ...flags, '-hcl', `${config}\n${more}`], { env });
  const address = `${host}:18500`;
  const root = as(httpClient(`http://${address}`), ROOT);
  await waitFor(async () => (await root.put('/v1/kv/ready', 'yes')).status === 200, 60_000);
  return { address, root, stop: () => run.stop('SIGTERM') };
}
