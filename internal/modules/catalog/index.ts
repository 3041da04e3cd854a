import { defineModule, type Module } from '../../../sdk/authoring.js';
import { carryChecksAlong, emptyRemovedNode, reserveNameOfLiveNode } from './cascades.js';
import { catalogRoutes } from './catalog-routes.js';
import { Check } from './check.js';
import { Coordinate, updateCoordinate } from './coordinate.js';
import { coordinateRoutes } from './coordinate-routes.js';
import { healthRoutes } from './health-routes.js';
import { type Membership, membersController } from './members.js';
import { Node } from './node.js';
import { overviewRoutes } from './overview-routes.js';
import { describeNode, findAddress, findInstances } from './queries.js';
import { deregister, register } from './register.js';
import { healthController } from './roll-up.js';
import { Service } from './service.js';
import { ServiceSummary, summarise } from './summary.js';
import { catalogOperations } from './txn.js';

export { registrationShape } from './bodies.js';
export {
  Check,
  checksOnNode,
  isMaintenanceId,
  NODE_CHECK_NAMESPACE,
  NODE_MAINTENANCE,
  SERF_CHECK,
  SERVICE_MAINTENANCE,
  STATUSES,
  serfCheckOf,
  worstStatus,
} from './check.js';
export { isEmptyProbe, probeFields, probeFrom, typesOf } from './check-shapes.js';
export { Coordinate, distancesFrom, sortingByDistance, updateCoordinate } from './coordinate.js';
export { hasMeta, hasTag, type Instance, instancesIn, messagesOf, type ServiceInstance } from './instances.js';
export { checkJson, coordinateJson, instanceJson, nodeJson, serviceJson } from './json.js';
export { keyOnNode, nodeKey } from './keys.js';
export { type Member, type Membership, MIRROR_META, registrationOf, SERVER_SERVICE } from './members.js';
export { type GatewayKind, meshes } from './mesh.js';
export { Node, onNode, requireNode } from './node.js';
export { required } from './params.js';
export { describeNode, findAddress, findInstances, nodesAt } from './queries.js';
export { deregister, register } from './register.js';
export { filters } from './selectors.js';
export { DEFAULT_WEIGHTS, Service, servicesOnNode } from './service.js';
export { type InstanceOptions, listServiceInstances, serviceInstances } from './service-reads.js';
export { checkMeta, checkName, checkService, oneOf } from './service-rules.js';
export { echoed, noPeer, opaque, partition, serviceFields, serviceFrom } from './service-shapes.js';
export { findingInstances } from './shown-instances.js';
export { ServiceSummary } from './summary.js';
export { translationParams, translator } from './translation.js';

/** Nodes, services and checks: /v1/catalog, /v1/health, /v1/coordinate, and their verbs of /v1/txn. */
export function catalogModule(datacenter: string, membership: Membership): Module {
  return defineModule({
    types: [Node, Service, ServiceSummary, Check, Coordinate],
    commands: [register, deregister, updateCoordinate],
    queries: [findInstances, describeNode, findAddress],
    reactions: [reserveNameOfLiveNode, emptyRemovedNode, carryChecksAlong, summarise],
    controllers: [membersController(membership), healthController],
    routes: [...catalogRoutes(datacenter), ...healthRoutes(datacenter), ...overviewRoutes, ...coordinateRoutes],
    extensions: catalogOperations(datacenter),
  });
}
