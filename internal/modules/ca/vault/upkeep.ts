import { defineRunnable, type Runnable, requeueAfter, requeueAt } from '../../../../sdk/authoring.js';
import { timeAtShare } from '../../../lib/tls/chain.js';
import { CONFIG, Config, Root } from '../root.js';
import type { Signers } from '../signers.js';

const LONGEST_RENEWAL_MS = 3_600_000;
/** An intermediate cannot outlive its root, so near the root's end each one is due sooner than the last. */
const SHORTEST_LIFE_MS = 10 * 60_000;

/** While Vault signs, the leader renews its token and the intermediate, each at half of its lifetime. */
export function vaultRunnables(signers: Signers, datacenter: string): Runnable[] {
  const token = defineRunnable({
    name: 'ca/vault-token',
    watches: [Root],
    async run({ client }) {
      const issuer = (await client.list(Root)).find(({ data }) => data.active)?.data.vault;
      const lifetimeMs = issuer ? await signers.pkiOf(issuer).renewToken() : 0;
      return lifetimeMs > 0 ? requeueAfter(Math.min(lifetimeMs / 2, LONGEST_RENEWAL_MS)) : undefined;
    },
  });
  const intermediate = defineRunnable({
    name: 'ca/vault-intermediate',
    watches: [Root],
    async run({ client, clock, log }) {
      const root = (await client.list(Root)).find(({ data }) => data.active);
      const [issuer, config] = [root?.data.vault, (await client.read(Config, CONFIG))?.data];
      if (!root || !issuer || !config) return undefined;
      const due = Math.max(timeAtShare(issuer.cert, 0.5), timeAtShare(issuer.cert, 0) + SHORTEST_LIFE_MS);
      if (clock.now().getTime() < due) return requeueAt(new Date(due));
      const signer = { id: issuer.rootId, chain: [...issuer.chain, root.data.cert] };
      const vault = await signers.pkiOf(issuer).createIssuer(config, signer, datacenter, clock.now());
      await client.write(Root, { ...root.id, version: root.version, data: { ...root.data, vault } });
      log.info({ expires: new Date(timeAtShare(vault.cert, 1)) }, "the mesh's intermediate in Vault was renewed");
      return undefined;
    },
  });
  return [token, intermediate];
}
