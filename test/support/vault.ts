import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { eventually } from './fleet.js';
import { httpClient } from './http.js';
import { freePort } from './loopback.js';
import { programFor } from './programs.js';
import { scratchDirectory } from './server.js';

/** A real Vault, which is sealed. `call` throws unless it succeeds. */
export async function startVault(t, storage, listener = { tls_disable: true }, ca = undefined) {
  const [cwd, address, cluster] = [
    scratchDirectory(),
    `127.0.0.1:${await freePort()}`,
    `127.0.0.1:${await freePort()}`,
  ];
  const url = `${ca ? 'https' : 'http'}://${address}`;
  const config = {
    storage,
    listener: { tcp: { address, cluster_address: cluster, ...listener } },
    api_addr: url,
    cluster_addr: `https://${cluster}`,
    disable_mlock: true,
  };
  writeFileSync(join(cwd, 'vault.json'), JSON.stringify(config));
  const run = programFor(t, ['vault', 'server', '-config=vault.json'], { cwd, env: { HOME: cwd } });
  const http = httpClient(url, { ca });
  const vault = {
    run,
    url,
    token: '',
    async call(path, body = undefined, method = body ? 'POST' : 'GET') {
      const { status, text } = await http.send(method, `/v1/${path}`, body, { 'X-Vault-Token': vault.token });
      if (status >= 300) throw new Error(`${path}: ${status} ${text}`);
      return text ? JSON.parse(text) : {};
    },
    initialize: () => vault.call('sys/init', { secret_shares: 1, secret_threshold: 1 }, 'PUT'),
    async unseal({ keys: [key], root_token: token }) {
      vault.token = token;
      await eventually(async () => !(await vault.call('sys/unseal', { key }, 'PUT')).sealed);
    },
  };
  await eventually(() => vault.call('sys/seal-status'));
  return vault;
}
