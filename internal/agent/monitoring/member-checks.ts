// What an agent learns of the other agents from gossip.
import { statusOf } from '../../gossip/gossip.js';
import type { Pool } from '../../gossip/pool.js';
import type { Check } from '../../monitoring/problems.js';
import type { AgentDependencies } from '../role.js';

type Status = ReturnType<typeof statusOf>;

export function memberChecks({ pools, metrics }: AgentDependencies): Check[] {
  const { pool } = pools.lan;
  const servers = followServers(pool);
  const named = (wanted: Status): string[] => [...servers].flatMap(([name, status]) => (status === wanted ? name : []));
  metrics.gauge('members.servers', () => named('alive').length);
  metrics.gauge('members.failed_servers', () => named('failed').length);
  metrics.gauge(
    'members.clients',
    () => pool.claims().filter((claim) => claim.tags.role === 'node' && statusOf(claim) === 'alive').length,
  );
  const failures = metrics.counter('serf.member.failed');
  pool.onChange((member) => statusOf(member) === 'failed' && failures.add());
  return [
    {
      name: 'failed-server',
      // After a restart, the members that the agent remembers count as failed until it has met them again.
      afterMs: 5000,
      find: () =>
        named('failed').map((name) => ({
          subject: name,
          severity: 'warning',
          summary: `the server ${name} has failed: it no longer answers gossip`,
          advice: `Start it again. If it is gone for good, add a server in its place, and run "praetor force-leave ${name}"`,
        })),
      over: (name) => `the server ${name} ${servers.get(name) === 'alive' ? 'is back' : 'has left the cluster'}`,
    },
  ];
}

/** Kept current, so that a check need not look through thousands of client agents every second. */
function followServers(pool: Pool): ReadonlyMap<string, Status> {
  const servers = new Map<string, Status>();
  const note = (member: Pool['self']): void => {
    const status = statusOf(member);
    if (member.tags.role === 'consul' && status !== 'left') servers.set(member.name, status);
    else servers.delete(member.name);
  };
  pool.claims().forEach(note);
  pool.onChange(note);
  return servers;
}
