// The settings of the service mesh.

import type { ConfigChange } from '../../gen/praetor/ca/v1/ca_pb.js';
import { errorAt } from '../lib/config/document.js';
import {
  block,
  boolean,
  integer,
  itemsOf,
  matching,
  one,
  type Setting,
  unused,
  type Values,
} from '../lib/config/setting.js';
import { invalid, messageOf } from '../lib/errors.js';
import { caConfigShape } from '../modules/ca/index.js';
import { definitionJson } from './definitions.js';

export interface MeshConfig {
  /** Whether the servers sign services' certificates. */
  readonly isEnabled: boolean;
  /** For the first root. */
  readonly ca: ConfigChange;
  readonly allowsByDefault: boolean;
  readonly mergesDefaults: boolean;
  /** The ports for sidecars that name none. Undefined if every sidecar must name its port. */
  readonly sidecarPorts: PortRange | undefined;
}

const caConfig: Setting<ConfigChange> = (written, key) => {
  const blocks = written.flatMap(itemsOf);
  try {
    return caConfigShape(Object.assign({}, ...blocks.map((node) => definitionJson(node))), key);
  } catch (error) {
    throw blocks[0] ? errorAt(blocks[0], messageOf(error)) : error;
  }
};

export const sidecarPorts = {
  sidecar_min_port: one(integer(0, 65_535), 21_000),
  sidecar_max_port: one(integer(0, 65_535), 21_255),
};

export const meshSettings = {
  connect: block({
    enabled: one(boolean, true),
    ca_provider: one(matching(/^consul$/, '"consul", the built-in authority: Praetor has no other')),
    ca_config: caConfig,
    enable_mesh_gateway_wan_federation: unused(false),
  }),
  default_intention_policy: one(matching(/^(allow|deny|)$/, 'allow or deny')),
  enable_central_service_config: one(boolean, true),
};

export function meshOf(
  given: Values<typeof meshSettings> & { readonly ports: Values<typeof sidecarPorts> },
  aclPolicy: string,
): MeshConfig {
  const { sidecar_min_port: first, sidecar_max_port: last } = given.ports;
  if (last > 0 && first > last) throw invalid('ports.sidecar_min_port is above ports.sidecar_max_port');
  return {
    isEnabled: given.connect.enabled,
    ca: given.connect.ca_config,
    allowsByDefault: (given.default_intention_policy || aclPolicy) === 'allow',
    mergesDefaults: given.enable_central_service_config,
    sidecarPorts: first > 0 && last > 0 ? { first, last } : undefined,
  };
}

export interface PortRange {
  readonly first: number;
  readonly last: number;
}
