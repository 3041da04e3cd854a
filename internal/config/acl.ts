import {
  block,
  boolean,
  durationOrZero,
  matching,
  one,
  satisfied,
  unused,
  type Values,
  type Warn,
} from '../lib/config/setting.js';
import { invalid } from '../lib/errors.js';

const TOKEN = /^([\x21-\x7e]([\x20-\x7e]{0,510}[\x21-\x7e])?)?$/;

/** Whether the text can be sent in an HTTP header. */
export function isToken(text: string): boolean {
  return TOKEN.test(text);
}

const token = one(matching(TOKEN, 'at most 512 printable ASCII characters'));
const defaultPolicy = one(matching(/^(allow|deny)$/, 'allow or deny'));
const downPolicy = one(matching(/^(allow|deny|extend-cache|async-cache)$/, 'allow, deny, extend-cache or async-cache'));
const datacenterName = one(matching(/^[\w-]*$/, 'the name of a datacenter'));

export const aclSettings = {
  acl: block({
    enabled: one(boolean),
    default_policy: defaultPolicy,
    down_policy: downPolicy,
    enable_key_list_policy: one(boolean),
    enable_token_persistence: one(boolean, false),
    tokens: block({
      initial_management: token,
      master: token,
      default: token,
      agent: token,
      agent_recovery: token,
      agent_master: token,
      config_file_service_registration: token,
      dns: token,
      replication: token,
      managed_service_provider: unused(),
    }),
    // Changes are pushed to client agents and to other datacenters, so any TTL is kept.
    policy_ttl: satisfied(durationOrZero),
    role_ttl: satisfied(durationOrZero),
    token_ttl: satisfied(durationOrZero),
    enable_token_replication: one(boolean),
    msp_disable_bootstrap: unused(false),
  }),
  primary_datacenter: datacenterName,
  // Consul's older names for the same settings.
  acl_datacenter: datacenterName,
  acl_default_policy: defaultPolicy,
  acl_down_policy: downPolicy,
  acl_enable_key_list_policy: one(boolean),
  acl_master_token: token,
  acl_token: token,
  acl_agent_token: token,
  acl_agent_master_token: token,
  acl_replication_token: token,
  enable_acl_replication: one(boolean),
};

type Given = Values<typeof aclSettings>;

export const TOKEN_NAMES = [
  'default',
  'agent',
  'agent_recovery',
  'config_file_service_registration',
  'dns',
  'replication',
] as const;
export type TokenName = (typeof TOKEN_NAMES)[number];

export interface AclSettings {
  readonly isEnabled: boolean;
  readonly defaultPolicy: 'allow' | 'deny';
  readonly downPolicy: string;
  readonly guardsLists: boolean;
  readonly persistsTokens: boolean;
  readonly replicatesTokens: boolean;
  readonly initialManagement: string;
}

export function aclOf(given: Given, isSecondary: boolean, warn: Warn): AclSettings {
  const { acl } = given;
  const isEnabled = acl.enabled ?? Boolean(given.acl_datacenter);
  const policy = (acl.default_policy ?? given.acl_default_policy) === 'deny' ? 'deny' : 'allow';
  if (!isEnabled && policy === 'deny')
    warn('acl.default_policy has no effect without acl.enabled = true: anyone may do anything');
  const initialManagement = acl.tokens.initial_management ?? acl.tokens.master ?? given.acl_master_token ?? '';
  if (initialManagement === 'anonymous') throw invalid('acl.tokens.initial_management cannot be the anonymous token');
  if (initialManagement && isSecondary)
    warn('acl.tokens.initial_management has an effect only in the primary datacenter');
  return {
    isEnabled,
    defaultPolicy: isEnabled ? policy : 'allow',
    downPolicy: acl.down_policy ?? given.acl_down_policy ?? 'extend-cache',
    guardsLists: acl.enable_key_list_policy ?? given.acl_enable_key_list_policy ?? false,
    persistsTokens: acl.enable_token_persistence,
    replicatesTokens:
      acl.enable_token_replication ?? given.enable_acl_replication ?? Boolean(given.acl_replication_token),
    initialManagement: isSecondary ? '' : initialManagement,
  };
}

/** Each is empty if it is not set. */
export function tokensOf(given: Given): Record<TokenName, string> {
  const { tokens } = given.acl;
  return {
    default: tokens.default ?? given.acl_token ?? '',
    agent: tokens.agent ?? given.acl_agent_token ?? '',
    agent_recovery: tokens.agent_recovery ?? tokens.agent_master ?? given.acl_agent_master_token ?? '',
    config_file_service_registration: tokens.config_file_service_registration ?? '',
    dns: tokens.dns ?? '',
    replication: tokens.replication ?? given.acl_replication_token ?? '',
  };
}
