// What a task must be like, whichever way it came. The messages name the keys of a configuration file.
import type { Task, Task_Services } from '../../../gen/praetor/sync/v1/sync_pb.js';
import { invalid, orInvalid, quote } from '../../lib/errors.js';
import { compilePattern } from '../../lib/text/regexp.js';
import { parseCron } from '../../lib/time/cron.js';
import { filters, oneOf } from '../catalog/index.js';

const IDENTIFIER = /^[A-Za-z_][\w-]{0,127}$/;
/** Terraform's own arguments of a module, and the variables that a daemon sets. */
const RESERVED =
  'source version providers count for_each lifecycle depends_on locals services catalog_services consul_kv provider_settings'.split(
    ' ',
  );

export function checkClusterName(name: string): void {
  if (!/^[\w.-]{1,128}$/.test(name))
    throw invalid(`the name ${quote(name)} must be letters, digits, dots, hyphens and underscores`);
}

export function checkTaskName(name: string): void {
  checkIdentifier("a task's name", name);
}

export function checkTask(task: Task): void {
  const { condition, services, catalogServices, kv, cron, bufferPeriod: buffer, cloudWorkspace: cloud } = task;
  if (task.module === '') throw invalid('a task needs a module');
  const stated = {
    services: services.length > 0,
    'catalog-services': catalogServices,
    'consul-kv': kv,
    schedule: cron,
  };
  oneOf('the condition', condition, Object.keys(stated));
  if (!stated[condition as keyof typeof stated]) throw invalid(`the condition ${quote(condition)} lacks its settings`);
  if (cron && condition !== 'schedule') throw invalid('cron is for the condition "schedule"');
  if (cron && !parseCron(cron)(new Date(0))) throw invalid(`the schedule ${quote(cron)} never comes`);
  if (catalogServices) orInvalid('regexp', () => compilePattern(catalogServices.regexp));
  if (kv?.path === '') throw invalid('consul-kv needs a path');
  for (const selector of services) checkServices(selector);
  if (buffer?.enabled && condition === 'schedule') throw invalid('a scheduled task has no buffer_period');
  if (buffer && !(buffer.minMs >= 0 && buffer.minMs <= buffer.maxMs && Number.isFinite(buffer.maxMs)))
    throw invalid('buffer_period.min must be from zero to its max');
  const providers = task.providers.map((provider) => provider.replace(/\..*/s, ''));
  for (const provider of providers) checkIdentifier("a provider's name", provider);
  if (new Set(providers).size < providers.length) throw invalid('a task has one configuration of each provider');
  for (const name of Object.keys(task.variables ?? {})) {
    checkIdentifier("a variable's name", name);
    if (RESERVED.includes(name)) throw invalid(`the name of the variable ${quote(name)} is reserved`);
  }
  if (!cloud) return;
  oneOf('execution_mode', cloud.executionMode, ['', 'remote', 'agent']);
  if ((cloud.executionMode === 'agent') !== Boolean(cloud.agentPoolId || cloud.agentPoolName))
    throw invalid('the execution_mode "agent" and an agent pool go together');
}

function checkServices({ names, regexp, filter }: Task_Services): void {
  if (names.length > 0 === (regexp !== undefined)) throw invalid('services are chosen by either names or a regexp');
  if (names.includes('')) throw invalid("a service's name cannot be empty");
  orInvalid('regexp', () => compilePattern(regexp ?? ''));
  orInvalid('filter', () => filters.instance(filter));
}

function checkIdentifier(what: string, name: string): void {
  if (!IDENTIFIER.test(name))
    throw invalid(
      `${what}, ${quote(name)}, must start with a letter or an underscore, and hold only those, digits and hyphens`,
    );
}
