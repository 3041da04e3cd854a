// How a secondary datacenter's root comes to sign for the whole mesh.
import { create } from '@bufbuild/protobuf';
import * as pb from '../../../gen/praetor/ca/v1/ca_pb.js';
import { type Controller, type ControllerContext, defineController, requeueAfter } from '../../../sdk/authoring.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { timeAtShare } from '../../lib/tls/chain.js';
import type { Primary } from '../replication/index.js';
import { delegate } from './calls.js';
import { plan } from './plan.js';
import { Delegation, PRIMARY, Root, readTrust } from './root.js';
import { rotate } from './rotation.js';
import type { Signers } from './signers.js';

const FOLLOW_EVERY_MS = 2000;

interface Secondary {
  readonly datacenter: string;
  /** The settings of this server's configuration. */
  readonly initial: pb.ConfigChange;
  readonly signers: Signers;
}

/**
 * Keeps the copy of the primary's roots current. It has the local root cross-signed again after a rotation, or after
 * half its lifetime.
 */
export function delegationKeeper(primary: Primary, secondary: Secondary): Controller {
  return defineController({
    name: 'ca/delegation',
    for: Delegation,
    async reconcile(context) {
      const {
        resource: { data },
        client,
        clock,
      } = context;
      const { value: trust } = await primary.ask(readTrust, {}, { token: '', isBackground: true });
      const [wanted, signer] = [activeIn(trust), data.formerRoot || activeIn(data.trust)];
      const own = await ownRoot(context);
      // Two datacenters that share a root in Vault need no certificate between them.
      const [link] = wanted === own.cert ? [] : data.chain;
      const isGood = wanted === signer && !(link && clock.now().getTime() >= timeAtShare(link, 0.5));
      const write = async (next: pb.Delegation): Promise<unknown> =>
        sameData(next, data) || (await client.write(Delegation, { name: PRIMARY, data: next }));
      // The new roots are stored even if the rest fails, or this datacenter would refuse the primary's new leaves.
      const kept = create(pb.DelegationSchema, {
        trust,
        chain: data.chain,
        formerRoot: wanted === signer ? '' : signer,
      });
      try {
        if (!isGood && own.vault && wanted !== own.cert) await followInVault(context, secondary, own, wanted);
        await write(isGood ? kept : await primary.perform(delegate, await delegationRequest(await ownRoot(context))));
      } catch (error) {
        if (!isGood) await write(kept);
        throw error;
      }
      return requeueAfter(FOLLOW_EVERY_MS);
    },
  });
}

/** Moves to the primary's new root, if that is the one in this datacenter's configured engine. */
async function followInVault(
  { run, clock }: ControllerContext,
  { initial, datacenter, signers }: Secondary,
  own: pb.Root,
  wanted: string,
): Promise<void> {
  if (!initial.vault || (await signers.pki(initial.vault).defaultRoot()).chain.at(-1) !== wanted) return;
  const present = { roots: [own], config: undefined, datacenter, now: clock.now(), signers };
  await run(rotate, await plan({ ...initial, skipsCrossSigning: true }, present));
}

async function ownRoot({ client }: ControllerContext): Promise<pb.Root> {
  const own = (await client.list(Root)).find(({ data }) => data.active);
  if (!own) throw new Error('this datacenter has no root yet');
  return own.data;
}

function activeIn(trust: pb.Trust | undefined): string {
  return trust?.roots.find(({ active }) => active)?.cert ?? '';
}

export async function delegationRequest({ cert, key }: pb.Root): Promise<{ certs: string[]; csr: string }> {
  return { certs: [cert], csr: key && (await (await import('../../lib/tls/x509.js')).signingRequest(key, cert)) };
}
