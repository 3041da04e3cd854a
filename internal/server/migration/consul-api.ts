// What the servers and the bridge share: their calls to Consul, and the names that they agree on.
import type { Connection } from '../../../gen/praetor/migration/v1/migration_pb.js';
import { messageOf, PraetorError } from '../../lib/errors.js';
import { failingOver } from '../../lib/http/failover.js';
import { HttpApi } from '../../lib/http/http-api.js';
import { isJsonArray, isJsonObject, stringifyJson } from '../../lib/json/exact.js';

/** Every mirrored node has this check, on either side. No session depends on it. */
export const MIRROR_CHECK = 'praetor-mirror';
export const EXPIRED_OUTPUT =
  'The bridge has not followed this node lately, so its health is unknown: see "praetor migrate -status"';
/** The query parameter by which the bridge writes Praetor's own copy of what is otherwise passed on to Consul. */
export const COPY_PARAM = 'migration-copy';
/** The commands and queries of `praetor migrate` are under this, by their names. */
export const CALLS_PATH = '/v1/operator/migration/calls/';

export const HAS_ENDED =
  'the migration has ended. Another would make Consul the home again, and replace what Praetor has: if you mean that, add -start-over';

export function consulApi({ urls, token, authorization, authorities, cert, key, serverName }: Connection): HttpApi {
  return new HttpApi({
    url: urls[0] ?? '',
    headers: { ...(token && { 'X-Consul-Token': token }), ...(authorization && { Authorization: authorization }) },
    options: {
      ...(authorities.length > 0 && { ca: authorities }),
      ...(cert && { cert, key }),
      servername: serverName || undefined,
    },
    choose: failingOver(urls),
    explain: (cause) =>
      new PraetorError('unavailable', `cannot reach Consul at ${urls.join(' or ')}: ${messageOf(cause)}`, { cause }),
  });
}

/** Takes Praetor's nodes out of Consul's discovery, until the bridge writes them again. */
export async function expireInConsul(consul: HttpApi): Promise<void> {
  const checks = await consul.call('GET', '/v1/health/state/passing', { filter: `CheckID == "${MIRROR_CHECK}"` });
  for (const { Node, Name, CheckID } of isJsonArray(checks) ? checks.filter(isJsonObject) : []) {
    const Check = { CheckID, Name, Status: 'critical', Output: EXPIRED_OUTPUT };
    if (CheckID === MIRROR_CHECK)
      await consul.call('PUT', '/v1/catalog/register', {}, stringifyJson({ Node, SkipNodeUpdate: true, Check }));
  }
}
