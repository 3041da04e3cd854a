import type { JsonValue } from '@bufbuild/protobuf';
import { block, boolean, list, one, type Setting, string } from '../../agent/config/setting.js';
import { errorAt } from '../../lib/document.js';
import { invalid, quote } from '../../lib/errors.js';
import { at, type ClientTls, clientTls, labelled, optional, plainObject, raw } from './parts.js';
import { checkTemplates } from './providers.js';

type Settings = Readonly<Record<string, JsonValue>>;

export interface LocalDriverConfig {
  readonly kind: 'terraform';
  readonly requiredProviders: Settings;
  readonly backend: { readonly type: string; readonly settings: Settings };
  /** The executable, or its directory. Empty for PATH. */
  readonly path: string;
  readonly version: string;
  readonly logs: boolean;
  readonly persistsLog: boolean;
}

export interface CloudDriverConfig {
  readonly kind: 'terraform-cloud';
  readonly requiredProviders: Settings;
  readonly hostname: string;
  readonly organization: string;
  /** It may be a template. */
  readonly token: string;
  readonly tls: ClientTls;
  readonly workspaces: {
    readonly prefix: string;
    readonly tags: readonly string[];
    readonly allowed: readonly string[];
    readonly denied: readonly string[];
  };
}

export type DriverConfig = LocalDriverConfig | CloudDriverConfig;

const text = one(string, '');

const drivers = block({
  terraform: block({
    log: one(boolean, false),
    persist_log: one(boolean, false),
    path: text,
    version: text,
    backend: raw,
    required_providers: plainObject,
  }),
  'terraform-cloud': optional(
    block({
      hostname: one(string, 'https://app.terraform.io'),
      organization: text,
      token: text,
      workspace_prefix: text,
      workspaces: block({
        prefix: text,
        tags: optional(list(string)),
        tags_allowlist: list(string),
        tags_denylist: list(string),
      }),
      required_providers: plainObject,
      tls: clientTls,
    }),
  ),
});

export const driverBlock: Setting<DriverConfig> = (written, key, warn) => {
  const { terraform: local, 'terraform-cloud': cloud } = drivers(written, key, warn);
  const fields = labelled(written, key);
  const other = fields.find((field) => field.key !== fields[0]?.key);
  if (other) throw errorAt(other, 'there is one driver');
  if (cloud && fields[0]) {
    for (const { value } of fields) checkTemplates(value);
    return at(fields[0], () => cloudOf(cloud));
  }
  const backends = labelled(local.backend, 'backend');
  const type = backends[0]?.key ?? 'consul';
  const faulty = backends.find((backend) => backend.key !== type || type === 'remote');
  if (faulty) throw errorAt(faulty, `there is one backend, and for ${quote('remote')} the driver "terraform-cloud"`);
  return {
    kind: 'terraform',
    requiredProviders: local.required_providers,
    backend: {
      type,
      settings: plainObject(
        backends.map(({ value }) => value),
        'backend',
      ),
    },
    path: local.path,
    version: local.version,
    logs: local.log,
    persistsLog: local.persist_log,
  };
};

function cloudOf(given: NonNullable<ReturnType<typeof drivers>['terraform-cloud']>): CloudDriverConfig {
  const { TFC_HOSTNAME, TFC_ORGANIZATION, TFC_TOKEN = '' } = process.env;
  const { prefix, tags = ['source:cts'], tags_allowlist: allowed, tags_denylist: denied } = given.workspaces;
  const [organization, token] = [TFC_ORGANIZATION || given.organization, given.token || TFC_TOKEN];
  if (!organization || !token) throw invalid('the driver "terraform-cloud" needs an organization and a token');
  return {
    kind: 'terraform-cloud',
    requiredProviders: given.required_providers,
    hostname: TFC_HOSTNAME || given.hostname,
    organization,
    token,
    tls: given.tls,
    workspaces: { prefix: prefix || given.workspace_prefix, tags, allowed, denied },
  };
}
