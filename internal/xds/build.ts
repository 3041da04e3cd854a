import type { Proxy as ProxyData, Service } from '../../gen/praetor/catalog/v1/service_pb.js';
import type { Mesh } from '../../gen/praetor/mesh/v1/entries_pb.js';
import type { Tracker } from '../lib/async/tracker.js';
import type { Resources } from './resources.js';
import type { Sources, XdsHost } from './sources.js';

/** The context of one computation of a proxy's resources. */
export interface Build {
  readonly host: XdsHost;
  readonly sources: Sources;
  readonly resources: Resources;
  readonly each: Tracker['each'];
  /** With the config entries worked in. */
  readonly service: Service;
  readonly proxy: ProxyData;
  readonly namespace: string;
  readonly trustDomain: string;
  readonly mesh: Mesh | undefined;
  /** It is a gRPC library, which has no listeners of its own and takes its certificates from files. */
  readonly isLibrary: boolean;
  /** Logs, once, that something was left out. */
  warn(problem: string): void;
}
