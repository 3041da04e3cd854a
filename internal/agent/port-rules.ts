import { Live } from '../lib/async/live.js';
import type { PortRules } from '../rpc/port/rules.js';
import type { AgentDependencies } from './role.js';

/** The server port's TLS rules and limits. They change with reloads and new certificates. */
export function portRulesOf({ config, certificates, limits }: AgentDependencies): Live<PortRules> {
  return Live.derived(
    () => ({ datacenter: config.datacenter, tls: certificates.current.value.rpc, ...limits.value.serverPort }),
    [certificates.current.changes.subscribe, limits.changes.subscribe],
  );
}
