import { create } from '@bufbuild/protobuf';
import { type Proxy as ProxyData, ProxySchema } from '../../gen/praetor/catalog/v1/service_pb.js';
import { invalid, PraetorError, quote } from '../lib/errors.js';
import { defaultsWanted, demandIdentity, readDefaults, withDefaults } from '../modules/mesh/index.js';
import type { Build } from './build.js';
import { buildMeshGateway, buildTerminating } from './gateways.js';
import { buildIngress } from './ingress.js';
import { buildLibrary } from './library.js';
import { Resources } from './resources.js';
import { buildSidecar } from './sidecar.js';
import { addIdentity } from './tls.js';

/** Who is at the other end of a stream. */
export interface Client extends Pick<Build, 'host' | 'sources' | 'each' | 'namespace' | 'isLibrary' | 'warn'> {
  /** That of its service, on this agent. */
  readonly id: string;
  /** The listeners that it has asked for by name. */
  targets(): Iterable<string>;
}

/**
 * Computes all of a client's resources. If it throws, the stream ends, and the proxy keeps what it has and reconnects.
 */
export function configure(client: Client): Resources {
  const { host, sources, namespace, id } = client;
  const registered = host.service(namespace, id);
  if (!registered) throw new PraetorError('not_found', `no service has the ID ${quote(id)} on this agent`);
  const wanted = defaultsWanted(registered, namespace);
  sources.need(demandIdentity, wanted.service);
  const defaults = sources.need(readDefaults, wanted);
  const service = host.mergesDefaults ? withDefaults(registered, namespace, defaults) : registered;
  const proxy = service.proxy ?? create(ProxySchema);
  const build = {
    ...client,
    service,
    proxy,
    mesh: defaults.mesh,
    trustDomain: sources.trust().trustDomain,
    resources: new Resources(),
  };
  for (const setting of unsupportedIn(proxy)) client.warn(`${setting} is not supported, and has no effect`);
  if (client.isLibrary) buildLibrary(build, client.targets());
  else if (service.kind === 'ingress-gateway') buildIngress(build);
  else if (service.kind === 'terminating-gateway') buildTerminating(build);
  else if (service.kind === 'mesh-gateway') buildMeshGateway(build);
  else if (service.kind === 'connect-proxy') buildSidecar(build, addIdentity(build, wanted.service));
  else throw invalid(`the service ${quote(id)} is neither a proxy nor an ingress, terminating or mesh gateway`);
  return build.resources;
}

function unsupportedIn({ mode, mutualTlsMode, exposeChecks, accessLogs, envoyExtensions }: ProxyData): string[] {
  const asked = {
    'the transparent Mode': mode === 'transparent',
    'the permissive MutualTLSMode': mutualTlsMode === 'permissive',
    'Expose.Checks': exposeChecks,
    AccessLogs: Object.values(accessLogs ?? {}).some(Boolean),
    EnvoyExtensions: envoyExtensions.length > 0,
  };
  return Object.entries(asked).flatMap(([setting, isAsked]) => (isAsked ? setting : []));
}
