import { Live } from '../lib/async/live.js';
import type { PortRules } from '../rpc/port/rules.js';
import type { AgentDependencies } from './role.js';

/** What holds on both sides of the server port, as reloads and new certificates change it. */
export function portRulesOf({ config, certificates, limits }: AgentDependencies): Live<PortRules> {
  return Live.derived(
    () => ({ datacenter: config.datacenter, tls: certificates.current.value.rpc, ...limits.value.serverPort }),
    [certificates.current.changes.subscribe, limits.changes.subscribe],
  );
}
