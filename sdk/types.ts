// `praetor/types`: the built-in types, with their indexes, and the common reads of them. docs/built-in-types.md lists
// them. Types that only hold a module's own bookkeeping are not exported.
export { parseConfigEntry } from '../internal/config/entry-kinds.js';
export { Policy as AclPolicy, Role as AclRole, Token as AclToken } from '../internal/modules/acl/index.js';
export { Config as CaConfig, Root as CaRoot } from '../internal/modules/ca/index.js';
export {
  Check as CatalogCheck,
  Coordinate as CatalogCoordinate,
  type InstanceOptions,
  keyOnNode as nameOnNode,
  listServiceInstances,
  Node as CatalogNode,
  Service as CatalogService,
  type ServiceInstance,
  serviceInstances,
} from '../internal/modules/catalog/index.js';
export { Lease as ControllerLease } from '../internal/modules/controllers/index.js';
export { Event as UserEvent } from '../internal/modules/event/index.js';
export { Entry as KvEntry, Version as KvVersion } from '../internal/modules/kv/index.js';
export { AuthMethod as AclAuthMethod, BindingRule as AclBindingRule } from '../internal/modules/login/index.js';
export {
  IngressGateway,
  Mesh as MeshConfig,
  ProxyDefaults,
  ServiceDefaults,
  ServiceIntentions,
  ServiceResolver,
  ServiceRouter,
  ServiceSplitter,
  TerminatingGateway,
} from '../internal/modules/mesh/index.js';
export { Namespace } from '../internal/modules/namespace/index.js';
export { Autopilot as AutopilotConfig } from '../internal/modules/operator/index.js';
export { PreparedQuery } from '../internal/modules/query/index.js';
export { type PrimaryDatacenter, primaryDatacenter } from '../internal/modules/replication/index.js';
export { RequestLimit as ControlPlaneRequestLimit } from '../internal/modules/request-limit/index.js';
export { Session } from '../internal/modules/session/index.js';
export { Run as SyncRun, Task as SyncTask } from '../internal/modules/sync/index.js';
export { TypeDefinition as RuntimeTypeDefinition } from '../internal/modules/types/index.js';
export { ResourceEvent } from '../internal/resource/event-type.js';
export { TypeStorage } from '../internal/resource/versions/type-storage.js';
