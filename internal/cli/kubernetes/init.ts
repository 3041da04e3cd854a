import { randomBytes } from 'node:crypto';
import { ensureTokenSecrets, registerTokens } from '../../kubernetes/install/acl.js';
import { ensureCertificates } from '../../kubernetes/install/certificates.js';
import { planShape } from '../../kubernetes/install/plan.js';
import { Secrets } from '../../kubernetes/install/secrets.js';
import { HttpApi } from '../../lib/http/http-api.js';
import { parseJson } from '../../lib/json/exact.js';
import { decodeText } from '../../lib/text/decode.js';
import { unreachable } from '../api.js';
import { defineCliCommand, interruption } from '../command.js';
import { connectionFlags, resolveConnection } from '../connection.js';
import { readInput } from '../input.js';
import { logFlags, loggerFor } from '../logging.js';
import { clusterFlags, connectToKubernetes, patiently } from './common.js';

const SILENCE_MS = 30_000;

export const init = defineCliCommand({
  usage: 'PLAN',
  description:
    "The Helm chart's Job. It creates those of the gossip key, the certificates and the tokens that are absent, as Secrets, and then registers the tokens. It is safe to repeat.",
  flags: {
    ...clusterFlags,
    'http-addr': connectionFlags['http-addr'],
    'tls-server-name': connectionFlags['tls-server-name'],
    ...logFlags,
  },
  arity: [1, 1],
  async run({ flags, args: [path = ''] }) {
    const { gossipKey, tls, acl } = planShape(parseJson(decodeText(await readInput(path)), path), path);
    const [signal, log] = [interruption(), await loggerFor(flags)];
    const { api, namespace } = await connectToKubernetes(flags, signal);
    const secrets = new Secrets(api, namespace, log);
    await patiently(log, signal, async () => {
      if (gossipKey) await secrets.ensureValue(gossipKey, () => randomBytes(32).toString('base64'));
      const ca = tls && (await ensureCertificates(secrets, tls));
      if (!acl) return;
      const tokens = await ensureTokenSecrets(secrets, acl);
      const connection = await resolveConnection(flags, {
        CONSUL_HTTP_ADDR: process.env.CONSUL_HTTP_ADDR,
        CONSUL_CACERT_PEM: ca,
      });
      const explain = (cause: unknown): Error => unreachable(connection, cause);
      await registerTokens(new HttpApi({ ...connection, explain, silenceMs: SILENCE_MS }), tokens);
    });
    log.info({}, 'everything is set up');
  },
});
