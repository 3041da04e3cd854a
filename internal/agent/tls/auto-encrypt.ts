import { X509Certificate } from 'node:crypto';
import type { Subscribe } from '../../lib/async/listeners.js';
import { failureLogger } from '../../lib/async/repeat.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { newKeyPair } from '../../lib/tls/key-pair.js';
import { signAgent, withCsrIfNeeded } from '../../modules/ca/index.js';
import type { Servers } from '../../resource/servers.js';
import type { AgentDependencies, AgentRole } from '../role.js';
import { LOOK_EVERY_MS, renewalTime } from './renewal.js';

const RETRY_MS = 1000;

/**
 * Gets a client agent its certificate, and a new one whenever 60 to 80% of that one's life has passed, or a server
 * refuses it: a restore may have brought another root.
 */
export async function keepCertificate(
  { config, certificates, clock, log }: AgentDependencies,
  servers: Pick<Servers, 'perform'>,
  call: AgentRole['call'],
  refusals: Subscribe,
  signal: AbortSignal,
): Promise<void> {
  const logFailure = failureLogger(log, 'warn', 'auto_encrypt has no certificate, and will ask again');
  const { dnsNames, addresses } = config.autoEncrypt;
  while (!signal.aborted) {
    try {
      const { publicKey, key } = newKeyPair();
      const request = { node: config.node.name, publicKey, dnsNames: [...dnsNames], addresses: [...addresses] };
      const { cert } = await withCsrIfNeeded(key, (csr) => servers.perform(signAgent, { ...request, csr }, call()));
      const { validFrom, validTo } = new X509Certificate(cert);
      const due = renewalTime(clock.now().getTime(), Date.parse(validTo) - Date.parse(validFrom));
      certificates.setIssued({ cert, key });
      log.info({ expires: new Date(validTo) }, 'auto_encrypt has got a certificate');
      const refused = new AbortController();
      const unsubscribe = refusals(() => refused.abort());
      const news = AbortSignal.any([signal, refused.signal]);
      while (clock.now().getTime() < due && !news.aborted) await sleep(clock, LOOK_EVERY_MS, news);
      unsubscribe();
      if (refused.signal.aborted) throw new Error('a server has refused the last one');
    } catch (error) {
      if (!signal.aborted) logFailure(error);
      await sleep(systemClock, RETRY_MS * (1 + Math.random()), signal);
    }
  }
}
