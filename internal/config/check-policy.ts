import type { CheckDefinition } from './local-definitions.js';

/** Whether a service or check came from the configuration, or over HTTP. */
export type Origin = 'file' | 'api';

/** Which scripts an agent runs: none, those that its own files define, or those that come over HTTP too. */
type ScriptPolicy = 'none' | 'file' | 'any';

export interface CheckConfig {
  readonly scripts: ScriptPolicy;
  readonly maxOutputBytes: number;
  readonly discardsOutput: boolean;
}

/** Why a check may not run on this agent, if it may not. */
export function refusalOf(
  { definition, origin }: { readonly definition: CheckDefinition; readonly origin: Origin },
  policy: ScriptPolicy,
): string | undefined {
  if (!['script', 'docker'].includes(definition.check.type) || policy === 'any' || policy === origin) return undefined;
  return policy === 'none'
    ? 'Scripts are disabled on this agent: set enable_local_script_checks to run those of its configuration files'
    : 'Scripts are disabled on this agent from remote calls: define the check in a configuration file';
}
