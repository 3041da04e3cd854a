import type { JsonValue } from '@bufbuild/protobuf';
import { errorAt } from '../../lib/config/document.js';
import { block, boolean, list, one, type Setting, string } from '../../lib/config/setting.js';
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
  /** With its scheme, and no path. */
  readonly url: string;
  readonly organization: string;
  /** It may be a template. */
  readonly token: string;
  readonly tls: ClientTls;
  readonly workspaces: {
    readonly prefix: string;
    /** These three are in lower case, as Terraform Cloud keeps tags. */
    readonly tags: readonly string[];
    readonly allowed: readonly string[];
    readonly denied: readonly string[];
  };
}

export type DriverConfig = LocalDriverConfig | CloudDriverConfig;

/** Every workspace that is automated gets it, as under Consul-Terraform-Sync. */
export const OWN_TAG = 'source:cts';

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
        tags: list(string),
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
  const { workspaces, workspace_prefix: olderPrefix, tls } = given;
  const [organization, token] = [TFC_ORGANIZATION || given.organization, given.token || TFC_TOKEN];
  if (!organization || !token) throw invalid('the driver "terraform-cloud" needs an organization and a token');
  const folded = (names: readonly string[]): string[] => [...new Set(names.map((name) => name.toLowerCase()))];
  const [tags, denied] = [folded([OWN_TAG, ...workspaces.tags]), folded(workspaces.tags_denylist)];
  const both = tags.find((tag) => denied.includes(tag));
  if (both) throw invalid(`every workspace gets the tag ${quote(both)}, so it cannot be in tags_denylist`);
  const prefix = workspaces.prefix || (olderPrefix && `${olderPrefix}-`);
  return {
    kind: 'terraform-cloud',
    requiredProviders: given.required_providers,
    url: originOf(TFC_HOSTNAME || given.hostname, tls),
    organization,
    token,
    tls,
    workspaces: { prefix, tags, allowed: folded(workspaces.tags_allowlist), denied },
  };
}

function originOf(hostname: string, tls: ClientTls): string {
  const written = hostname.includes('://') ? hostname : `https://${hostname}`;
  const url = URL.canParse(written) ? new URL(written) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || url.href !== `${url.origin}/`)
    throw invalid('hostname must be HOST, HOST:PORT or either after https:// or http://, with no path');
  if (url.protocol === 'http:' && (tls.enabled ?? Object.values(tls).some((value) => value !== undefined)))
    throw invalid('a hostname with http:// cannot have tls: write https://');
  return url.origin;
}
