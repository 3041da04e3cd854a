import { createPublicKey, X509Certificate } from 'node:crypto';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import * as pb from '../../../gen/praetor/ca/v1/ca_pb.js';
import {
  type ControllerContext,
  defineCommand,
  PraetorError,
  type Procedure,
  type ProcedureContext,
  type View,
} from '../../../sdk/authoring.js';
import { hasCode, invalid, orInvalid, quote } from '../../lib/errors.js';
import { isDnsName } from '../../lib/net/address.js';
import { timeAtShare } from '../../lib/tls/chain.js';
import { spiffeId } from '../../lib/tls/spiffe.js';
import { checkName, SERVER_SERVICE, Service } from '../catalog/index.js';
import type { Primary } from '../replication/index.js';
import { configure, delegate, establish, signLeaf } from './calls.js';
import { delegationRequest } from './delegation.js';
import { plan } from './plan.js';
import { Quota } from './quota.js';
import { activeRoot, CONFIG, Config, Delegation, PRIMARY, Root, trustIn } from './root.js';
import { rotate } from './rotation.js';
import { isServersName } from './sign-agent.js';
import type { Signers } from './signers.js';
import { sendsFiles } from './vault/login.js';

const MOST_NAMES = 256;
const OPERATOR = { kind: 'operator', namespace: '', name: '', access: 'write' } as const;

type Run = ControllerContext['run'];

export interface AuthorityOptions {
  readonly datacenter: string;
  readonly domain: string;
  /** For the first root. */
  readonly initial: pb.ConfigChange;
  /** Absent in the primary datacenter itself. */
  readonly primary: Primary | undefined;
  readonly signers: Signers;
}

export const adopt = defineCommand({
  name: 'ca.adopt',
  input: pb.DelegationSchema,
  output: EmptySchema,
  run(tx, data) {
    tx.write(Delegation, { name: PRIMARY, data });
    return {};
  },
});

/** Makes this datacenter's first root. Another server may get there first. */
export async function createFirstRoot(
  { initial, datacenter, signers }: AuthorityOptions,
  run: Run,
  now: Date,
): Promise<void> {
  await run(rotate, await plan(initial, { roots: [], config: undefined, datacenter, now, signers })).catch(
    (error: unknown) => hasCode(error, 'aborted') || Promise.reject(error),
  );
}

/** The CA's procedures for the service mesh. */
export function authorityProcedures(options: AuthorityOptions): Procedure[] {
  const { datacenter, domain, primary, signers } = options;
  const quota = new Quota();
  const stateOf = (view: View): { root: pb.Root | undefined; trust: pb.Trust; chain: string[] } => {
    const root = activeRoot(view)?.data;
    const chain = primary ? view.system.get(Delegation, PRIMARY)?.data.chain : root?.intermediates;
    return { root, trust: trustIn(view, !primary), chain: chain ?? [] };
  };
  const established = async (
    context: ProcedureContext,
  ): Promise<{ root: pb.Root; trust: pb.Trust; chain: string[] }> => {
    const { root, trust, chain } = await context.read(stateOf);
    if (root && trust.trustDomain) return { root, trust, chain };
    await signers.turns.run(async () => {
      const latest = await context.read(stateOf);
      if (!latest.root) await createFirstRoot(options, (...call) => context.system.run(...call), context.clock.now());
      else if (primary && !latest.trust.trustDomain)
        await context.system.run(adopt, await primary.perform(delegate, await delegationRequest(latest.root)));
    });
    return await established(context);
  };
  const refuseInSecondary = (): void => {
    if (primary)
      throw new PraetorError('failed_precondition', `the authority is that of the datacenter ${primary.name}`);
  };
  const procedures: [typeof establish, typeof configure, typeof signLeaf, typeof delegate] = [
    { ...establish, run: async (context) => (await established(context)).trust },
    {
      ...configure,
      async run(context, change) {
        refuseInSecondary();
        const present = await context.read((view) => {
          view.demand(OPERATOR);
          if (change.vault) checkMayUse(view, change.vault);
          return {
            roots: view.system.list(Root).map(({ data }) => data),
            config: view.system.get(Config, CONFIG)?.data,
          };
        });
        return await context.system.run(
          rotate,
          await plan(change, { ...present, datacenter, now: context.clock.now(), signers }),
        );
      },
    },
    {
      ...signLeaf,
      async run(context, { service, publicKey, dnsNames, csr }) {
        checkName('the name of a service', service);
        const namespace = await context.read((view) => {
          view.demand({ kind: 'service', namespace: view.namespace, name: service, access: 'write' });
          return view.namespace;
        });
        if (service === '*' || namespace === '*') throw invalid('a certificate is for one service');
        checkLeafNames(dnsNames, domain);
        orInvalid('invalid public key', () => createPublicKey(publicKey));
        const { root, trust, chain } = await established(context);
        const subject = {
          commonName: service.slice(0, 64),
          dnsNames,
          uris: [spiffeId({ trustDomain: trust.trustDomain, namespace, datacenter, service })],
          now: context.clock.now(),
          lifetimeMs: Math.min(trust.config?.leafTtlMs ?? 0, timeAtShare(root.cert, 1) - context.clock.now().getTime()),
        };
        // Vault encodes a name in its own way, and some verifiers compare an issuer's name byte for byte.
        const issuer = primary && !root.vault ? { ...root, cert: chain[0] ?? root.cert } : root;
        const certs = await quota.spend(trust.config, () => signers.leaf(issuer, subject, { publicKey, csr }));
        return { cert: [...certs, ...chain].join(''), signer: trust.signer };
      },
    },
    {
      ...delegate,
      async run(context, { certs: [cert = ''], csr }) {
        refuseInSecondary();
        await context.read((view) => view.demand(OPERATOR));
        orInvalid('invalid certificate', () => new X509Certificate(cert));
        const { root, trust, chain } = await established(context);
        const validity = { now: context.clock.now(), lifetimeMs: trust.config?.intermediateTtlMs ?? 0 };
        return {
          trust,
          chain: [...(await signers.delegate(root, cert, csr, validity)), ...chain],
        };
      },
    },
  ];
  return procedures;
}

function checkMayUse(view: View, { authMethod }: pb.Vault): void {
  // The caller chooses both the file and the address. With this permission it can already read every stored secret.
  if (sendsFiles(authMethod)) view.demand({ kind: 'acl', namespace: '', name: '', access: 'write' });
  // A server of 0.1.0 cannot sign through Vault, and would not hide its token.
  const servers = view.system.list(Service, { namespace: 'default', match: { index: 'name', value: SERVER_SERVICE } });
  const old = servers.find(({ data }) => data.meta.version === '0.1.0');
  if (old)
    throw new PraetorError('failed_precondition', `upgrade the server ${quote(old.data.node)} before you use Vault`);
}

/** Throws unless a service's certificate may be for these DNS names. */
export function checkLeafNames(names: readonly string[], domain: string): void {
  const faulty = names.find((name) => !isDnsName(name) || isServersName(name, domain));
  if (faulty !== undefined) throw invalid(`a service's certificate cannot be for ${quote(faulty)}`);
  if (names.length > MOST_NAMES)
    throw invalid(`a service's certificate has at most ${MOST_NAMES} names, and this needs ${names.length}`);
}
