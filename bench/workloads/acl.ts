import type { Workload } from '../workload.js';
import { put } from './http.js';

const KINDS = ['key', 'key_prefix', 'service', 'service_prefix', 'node', 'node_prefix'];
const NEEDED = ['key_prefix "bench/"', 'service "web"', 'node_prefix "n"'];
const RULES = 100;

/** The same workload without ACLs, and under default deny with a token that has 100 rules. */
export function underAcls(workload: Workload): Workload {
  return {
    ...workload,
    peers: ['guarded'],
    async prepare(system) {
      await workload.prepare?.(system);
      if (system.name !== 'guarded') return;
      const others = Array.from({ length: RULES - NEEDED.length }, (_, n) => `${KINDS[n % KINDS.length]} "team-${n}/"`);
      const Rules = [...NEEDED, ...others].map((names) => `${names} { policy = "write" }`).join('\n');
      await put(system, '/v1/acl/policy', { Name: 'bench', Rules });
      system.token = JSON.parse(await put(system, '/v1/acl/token', { Policies: [{ Name: 'bench' }] })).SecretID;
      // A list that the rules had emptied would be fast for the wrong reason.
      const answer = await fetch(`${system.httpUrl}/v1/health/service/web?token=${system.token}`);
      if (answer.headers.has('X-Consul-Results-Filtered-By-ACLs')) throw new Error('the rules hide some instances');
    },
  };
}
