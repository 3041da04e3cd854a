// The checks of the memory and the disk that an agent has left.
import { statfs } from 'node:fs/promises';
import { getHeapStatistics } from 'node:v8';
import { heapLimitBytes, MIB, systemMemoryBytes } from '../../lib/process/memory.js';
import { percent } from '../../lib/text/amounts.js';
import type { Check, Finding } from '../../monitoring/problems.js';
import { megabytes } from '../../storage/quota.js';
import type { AgentDependencies } from '../role.js';

const FULL_SHARE = 0.9;
/** A tenth of a large disk is plenty, so a disk is nearly full only if it has less than this too. */
const SPARE_BYTES = 1024 * MIB;
const LAST_BYTES = 16 * MIB;

export function machineChecks({ metrics, directory }: AgentDependencies): Check[] {
  const memory: Check = {
    name: 'memory',
    // Garbage fills the heap between collections.
    afterMs: 30_000,
    find: () =>
      memoryFindings({
        heap: getHeapStatistics().used_heap_size,
        heapLimit: heapLimitBytes(),
        resident: process.memoryUsage.rss() + (metrics.readingsOf('etcd.resident_bytes')[0]?.value ?? 0),
        system: systemMemoryBytes(),
      }),
    over: () => 'the agent has memory to spare again',
  };
  if (!directory) return [memory];
  let available: number | undefined;
  metrics.gauge('disk.available_bytes', () => available);
  const disk: Check = {
    name: 'disk-space',
    async find() {
      const { bavail, blocks, bsize } = await statfs(directory.path);
      available = bavail * bsize;
      if (available >= Math.min(SPARE_BYTES, (1 - FULL_SHARE) * blocks * bsize)) return [];
      return [
        {
          severity: available < LAST_BYTES ? 'error' : 'warning',
          summary: `the disk of ${directory.path} has only ${megabytes(available)} left`,
          advice: 'Free some space, or enlarge the disk. On a full disk a server cannot take writes',
        },
      ];
    },
    over: () => "the data directory's disk has room again",
  };
  return [memory, disk];
}

/** All are in bytes. */
export function memoryFindings(used: Record<'heap' | 'heapLimit' | 'resident' | 'system', number>): Finding[] {
  const [what, bytes, limit] =
    used.heap / used.heapLimit > used.resident / used.system
      ? ['heap', used.heap, used.heapLimit]
      : ['memory', used.resident, used.system];
  if (bytes < FULL_SHARE * limit) return [];
  return [
    {
      severity: 'warning',
      summary: `the agent uses ${percent(bytes / limit)} of the ${megabytes(limit)} of ${what} that it may have`,
      advice: `Give it more ${what}, or delete data that is no longer needed. It stops if it runs out`,
    },
  ];
}
