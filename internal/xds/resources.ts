import { createHash } from 'node:crypto';
import type { Any } from '@bufbuild/protobuf/wkt';
import { type Of, pack } from './envoy.js';

/** In the order in which a change is sent, so that nothing refers to what has not come yet. */
export const KINDS = ['secret', 'cluster', 'endpoints', 'listener', 'routes'] as const;

export type Kind = (typeof KINDS)[number];

export interface Packed {
  readonly any: Any;
  readonly version: string;
}

/** All that one proxy is to have. */
export class Resources {
  readonly #all = new Map(KINDS.map((kind) => [kind, new Map<string, Packed>()]));
  readonly #discovered = new Set<string>();

  of(kind: Kind): Map<string, Packed> {
    return this.#all.get(kind) as Map<string, Packed>;
  }

  awaitsEndpoints(cluster: string): boolean {
    return this.#discovered.has(cluster);
  }

  /** Of two with one name, the first stays. Returns the name. */
  add<K extends Kind>(kind: K, name: string, resource: Of<K>): string {
    if (this.of(kind).has(name)) return name;
    if ('edsClusterConfig' in resource) this.#discovered.add(name);
    const any = pack(kind, { ...resource, [kind === 'endpoints' ? 'clusterName' : 'name']: name });
    this.of(kind).set(name, { any, version: createHash('sha256').update(any.value).digest('base64url').slice(0, 22) });
    return name;
  }
}
