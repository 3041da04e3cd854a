// The settings of the service mesh.

import type { ConfigChange } from '../../gen/praetor/ca/v1/ca_pb.js';
import { errorAt } from '../lib/config/document.js';
import {
  block,
  boolean,
  checked,
  integer,
  itemsOf,
  lacking,
  matching,
  one,
  type Setting,
  type Values,
} from '../lib/config/setting.js';
import { invalid, messageOf } from '../lib/errors.js';
import { caConfigShapeFor } from '../modules/ca/index.js';
import { blockJson } from './definitions.js';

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

/** What it may hold depends on the provider. */
const caConfig: Setting<(provider: string) => ConfigChange> = (written, key) => (provider) => {
  const [blocks, shape] = [written.flatMap(itemsOf), caConfigShapeFor(provider)];
  const stray = blocks.find(({ kind }) => kind !== 'object');
  if (stray) throw errorAt(stray, `${key} must be a block of keys and values`);
  try {
    const change = shape(blockJson(blocks), key);
    if (change.vault && !change.vault.token && !change.vault.authMethod)
      throw invalid(`${key} needs a token or an auth_method`);
    return change;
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
    ca_provider: one(
      checked('is invalid', (name) => caConfigShapeFor(name) && name),
      'consul',
    ),
    ca_config: caConfig,
    enable_mesh_gateway_wan_federation: lacking('federation through mesh gateways', false),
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
    ca: given.connect.ca_config(given.connect.ca_provider),
    allowsByDefault: (given.default_intention_policy || aclPolicy) === 'allow',
    mergesDefaults: given.enable_central_service_config,
    sidecarPorts: first > 0 && last > 0 ? { first, last } : undefined,
  };
}

export interface PortRange {
  readonly first: number;
  readonly last: number;
}
