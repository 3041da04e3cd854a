// How much memory this process may use. The executable loads this file before the bundle, so it imports little.
import { totalmem } from 'node:os';
import { getHeapStatistics } from 'node:v8';
import { resourceLimits } from 'node:worker_threads';

export const MIB = 2 ** 20;

const HEAP_FLAG = /--max[-_]old[-_]space[-_]size(?:=|\s+)(\d+)/g;
const OTHER_HEAP_FLAGS = /--max[-_](heap[-_]size|old[-_]space[-_]size[-_]percentage)\b/;

/** The machine's memory, or the limit of this process's cgroup if that is lower. */
export function systemMemoryBytes(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Number.POSITIVE_INFINITY);
}

/** Whether the user has given Node.js a size for the heap. */
export function isHeapSizedByUser(): boolean {
  return flaggedHeapBytes() !== undefined || OTHER_HEAP_FLAGS.test(nodeFlags());
}

/** How large long-lived data may grow on the JavaScript heap. V8's own limit also counts the young generation. */
export function heapLimitBytes(): number {
  const ofThread = resourceLimits.maxOldGenerationSizeMb;
  const oldGeneration = flaggedHeapBytes() ?? (ofThread ? ofThread * MIB : Number.POSITIVE_INFINITY);
  return Math.min(oldGeneration, getHeapStatistics().heap_size_limit);
}

/** The size of a cache or a buffer: as preferred, but at most a small share of the heap and of the memory. */
export function boundedByMemory(preferredBytes: number): number {
  return Math.floor(Math.min(preferredBytes, heapLimitBytes() / 16, systemMemoryBytes() / 32));
}

function flaggedHeapBytes(): number | undefined {
  const megabytes = Number([...nodeFlags().matchAll(HEAP_FLAG)].at(-1)?.[1]);
  return megabytes > 0 ? megabytes * MIB : undefined;
}

// The command line overrides the environment.
function nodeFlags(): string {
  return [process.env.NODE_OPTIONS, ...process.execArgv].join(' ');
}
