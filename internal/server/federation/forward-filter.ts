import type { Filter } from '../../filters/filter.js';
import { otherDatacenter } from '../../gateway/common-params.js';
import { type Endpoint, Exchange } from '../../gateway/exchange.js';
import type { Query } from '../../gateway/request-target.js';
import { PraetorError } from '../../lib/errors.js';
import { primaryDatacenter } from '../../modules/replication/index.js';
import { SYSTEM_CALL } from '../../resource/access.js';
import type { CallContext } from '../../resource/call-context.js';
import { type Federation, tokenForRemote } from './federated-servers.js';

/** Marks a request that was forwarded because the sender believes this datacenter to be the primary one. */
const AS_PRIMARY = 'as-primary';

/** Forwards an HTTP request to another datacenter, if ?dc names one or the route belongs to the primary datacenter. */
export function forwardToDatacenter({ datacenter: own, platform, remotes }: Federation): Filter {
  const [primary] = platform.registry.extensions(primaryDatacenter);
  const system: Pick<CallContext, 'run'> = { run: (command, input) => platform.run(command, input, SYSTEM_CALL) };

  const forwardingTo = (datacenter: string, query: Query, afterWrite?: () => Promise<void>): Endpoint => ({
    // The datacenter that answers a request applies the rate limits.
    rateLimitClass: false,
    estimateCost: (exchange) => remotes.relayTo(datacenter).estimateCost(exchange),
    async serve(exchange) {
      const outgoing = { token: await tokenForRemote(platform, exchange.token), target: { ...exchange.target, query } };
      const answer = await remotes.relayTo(datacenter).pass(exchange, outgoing);
      if (exchange.method !== 'GET' && answer.status === 200) await afterWrite?.();
      exchange.send(answer, [...exchange.gateway.operatorHeaders]);
    },
  });

  const endpointFor = ({ match, target: { query } }: Exchange): Endpoint | undefined => {
    const placement = match ? match.operation.route.datacenter : 'local';
    if (placement === 'local') return undefined;
    const requested = otherDatacenter(query.get('dc'), own);
    if (requested) return forwardingTo(requested, query);
    if (placement !== 'primary' || !primary) return undefined;
    if (query.has(AS_PRIMARY))
      throw new PraetorError(
        'unknown',
        `The datacenters disagree on primary_datacenter: in ${own} it is ${primary.name}`,
      );
    const marked = query.with({ dc: primary.name, [AS_PRIMARY]: '' });
    return forwardingTo(primary.name, marked, () => primary.awaitReplication(system));
  };

  return (next) => (request) => {
    if (request instanceof Exchange) request.endpoint = endpointFor(request) ?? request.endpoint;
    return next(request);
  };
}
