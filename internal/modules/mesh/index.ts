import { defineModule, type Module } from '../../../sdk/authoring.js';
import { meshes } from '../catalog/index.js';
import { chainRoutes, readChain } from './chain/routes.js';
import { defaultsIn, defaultsWanted, readDefaults, withDefaults } from './defaults.js';
import { derivedModule } from './derived.js';
import { meshKinds } from './entries/kinds.js';
import { gatewayServicesRoute, gatewaysFor, readDestinations, readGateway } from './gateways.js';
import { changeIntention, demandIdentity, readAdmissions } from './intentions/calls.js';
import { intentionRoutes } from './intentions/routes.js';
import { type MeshSettings, meshSettings } from './settings.js';

export { serverNameOf } from './chain/targets.js';
export { configOf, upstreamSubject } from './defaults.js';
export { TLS_VERSIONS } from './entries/rules.js';
export { isHashBased } from './entries/traffic-rules.js';
export {
  IngressGateway,
  Mesh,
  ProxyDefaults,
  ServiceDefaults,
  ServiceIntentions,
  ServiceResolver,
  ServiceRouter,
  ServiceSplitter,
  TerminatingGateway,
} from './entries/types.js';
export { linked } from './gateways.js';
export { certifiedNames } from './ingress-names.js';
export { covers, judge } from './intentions/sources.js';
export { isHttpLike, type Subject, subjectKey } from './subject.js';
export {
  defaultsWanted,
  demandIdentity,
  meshKinds,
  readAdmissions,
  readChain,
  readDefaults,
  readDestinations,
  readGateway,
  withDefaults,
};

/** The service mesh's config entries, discovery chains, gateways and intentions. */
export function meshModule(settings: MeshSettings): Module {
  return defineModule({
    ...derivedModule,
    types: [...meshKinds.map(({ type }) => type), ...(derivedModule.types ?? [])],
    commands: [changeIntention, ...(derivedModule.commands ?? [])],
    queries: [readChain, readDefaults, readGateway, readDestinations, readAdmissions, demandIdentity],
    routes: [...chainRoutes, gatewayServicesRoute, ...intentionRoutes],
    extensions: [
      meshSettings.add(settings),
      meshes.add({
        gatewaysFor,
        merged: (view, service, namespace) =>
          withDefaults(service, namespace, defaultsIn(view, defaultsWanted(service, namespace))),
      }),
    ],
  });
}
