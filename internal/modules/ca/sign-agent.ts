import { createPublicKey } from 'node:crypto';
import { isIP } from 'node:net';
import { SignAgentRequestSchema, SignAgentResponseSchema } from '../../../gen/praetor/ca/v1/ca_pb.js';
import { PraetorError, type Procedure } from '../../../sdk/authoring.js';
import { invalid, orInvalid, quote } from '../../lib/errors.js';
import { isDnsName } from '../../lib/net/address.js';
import { onNode, required } from '../catalog/index.js';
import { activeRoot } from './root.js';
import { AGENT_LIFETIME_MS } from './rotation.js';
import type { Signers } from './signers.js';

const MOST_NAMES = 64;

/** What a client agent asks for its certificate. */
export const signAgent: Procedure<typeof SignAgentRequestSchema, typeof SignAgentResponseSchema> = {
  name: 'ca.sign-agent',
  input: SignAgentRequestSchema,
  output: SignAgentResponseSchema,
  run: () => Promise.reject(new PraetorError('failed_precondition', 'this server lacks auto_encrypt.allow_tls')),
};

/** The procedure as a server with auto_encrypt.allow_tls runs it. */
export function agentSigner(datacenter: string, domain: string, signers: Signers): typeof signAgent {
  return {
    ...signAgent,
    async run({ read, clock }, { node, publicKey, dnsNames, addresses, csr }) {
      const root = await read((view) => {
        view.demand(onNode(required('node name', node), 'write'));
        return activeRoot(view)?.data;
      });
      if (!root) throw new PraetorError('unavailable', 'the certificate authority is not ready yet');
      checkNames(dnsNames, addresses, domain);
      if (orInvalid('invalid public key', () => createPublicKey(publicKey)).asymmetricKeyType !== 'ec')
        throw invalid('the key must be one of ECDSA');
      const subject = {
        commonName: `client.${datacenter}.${domain}`,
        dnsNames: [...new Set(['localhost', ...dnsNames])],
        addresses: [...new Set(['127.0.0.1', '::1', ...addresses])],
        uris: [`spiffe://${root.trustDomain}/agent/client/dc/${datacenter}/id/${encodeURIComponent(node)}`],
        now: clock.now(),
        lifetimeMs: AGENT_LIFETIME_MS,
      };
      return { cert: (await signers.leaf(root, subject, { publicKey, csr })).join('') };
    },
  };
}

function checkNames(dnsNames: readonly string[], addresses: readonly string[], domain: string): void {
  if (dnsNames.length + addresses.length > MOST_NAMES) throw invalid(`a certificate has at most ${MOST_NAMES} names`);
  const faulty =
    dnsNames.find((name) => !isDnsName(name) || isServersName(name, domain)) ?? addresses.find((each) => !isIP(each));
  if (faulty !== undefined) throw invalid(`a client agent's certificate cannot be for ${quote(faulty)}`);
}

/** No agent trusts this CA for a server's name, but another program might. So it never signs such a name. */
export function isServersName(given: string, domain: string): boolean {
  const name = given.toLowerCase();
  return (
    name.endsWith(`.${domain}`) && /^(\*|(.*\.)?server)\.(?!ingress$)[^.]+$/.test(name.slice(0, -domain.length - 1))
  );
}
