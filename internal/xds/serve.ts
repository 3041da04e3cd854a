import type { Node } from '../../gen/praetor/xds/v1/discovery_pb.js';
import type { Duplex } from '../grpc/duplex.js';
import { failureLogger } from '../lib/async/repeat.js';
import { Tracker } from '../lib/async/tracker.js';
import { invalid, messageOf, quote } from '../lib/errors.js';
import { type Client, configure } from './configure.js';
import { Delivery } from './delivery.js';
import { Sources, type XdsHost } from './sources.js';
import { decodeRequest, type Variant } from './subscription.js';

/** Serves one stream of the aggregated discovery service, until its client ends it, or may no longer have it. */
export function serveXds(host: XdsHost, duplex: Duplex, variant: Variant): Promise<void> {
  const { stream, signal } = duplex;
  const delivery = new Delivery(stream, variant, signal);
  const refused = failureLogger(host.log, 'warn', 'a proxy has refused its configuration');
  let follower: { id: string; tracker: Tracker } | undefined;
  return new Promise((resolve, reject) => {
    if (signal.aborted) return resolve();
    stream.once('end', resolve).on('data', (bytes: Buffer) => {
      try {
        if (signal.aborted) return;
        const request = decodeRequest(variant, bytes);
        follower ??= follow(host, duplex, request.node, delivery, reject);
        if (request.errorDetail)
          refused(`${quote(follower.id)}, ${quote(request.typeUrl)}: ${request.errorDetail.message.slice(0, 2000)}`);
        if (delivery.take(request) === 'listener') follower.tracker.runSoon();
        delivery.send();
      } catch (error) {
        reject(error);
      }
    });
  });
}

function follow(
  host: XdsHost,
  { signal, identify }: Duplex,
  node: Node | undefined,
  delivery: Delivery,
  end: (error: unknown) => void,
): { id: string; tracker: Tracker } {
  if (!node?.id) throw invalid("the first request needs a node, whose id is that of a proxy's service on this agent");
  const { id, metadata, userAgentName } = node;
  const text = (key: string): string => (typeof metadata?.[key] === 'string' ? metadata[key] : '');
  const retrying = failureLogger(host.log, 'warn', "a part of a proxy's configuration cannot be read");
  const warned = new Set<string>();
  const run = (): void => delivery.offer(configure(client));
  const tracker = new Tracker(
    run,
    { retrying: (error, key) => retrying(`${quote(id)}, ${key}: ${messageOf(error)}`), failed: end },
    signal,
  );
  const client: Client = {
    id,
    host,
    sources: new Sources(host, tracker, identify(id, text('token'))),
    each: (items, work) => tracker.each(items, work),
    namespace: text('namespace') || 'default',
    isLibrary: /^grpc/i.test(userAgentName),
    targets: () => delivery.namesOf('listener'),
    warn(problem) {
      if (!warned.has(problem)) host.log.warn({ proxy: id }, problem);
      warned.add(problem);
    },
  };
  signal.addEventListener('abort', host.onService(client.namespace, id, tracker.runSoon));
  tracker.runSoon();
  return { id, tracker };
}
