// Node.js stops its heap at 4 GB or less, however much memory there is, and a running program cannot raise that limit.
// It can give a new thread any limit. So where the default is too small, the agent runs in a worker thread of the same
// process, and the main thread only passes signals on.
import { constants } from 'node:os';
import { isMainThread, parentPort, SHARE_ENV, Worker } from 'node:worker_threads';
import { heapLimitBytes, isHeapSizedByUser, MIB, systemMemoryBytes } from '../lib/process/memory.js';

const SIGNALS = ['SIGTERM', 'SIGINT', 'SIGHUP'] as const;
/** The rest is for values, which are stored outside the heap, and for RocksDB or etcd. */
const HEAP_SHARE = 0.5;

/** Runs `agent` here or, with a larger heap, has a worker thread run `script` again. Resolves to the exit code. */
export async function withSizedHeap(script: string, agent: () => Promise<number>): Promise<number> {
  if (!isMainThread) {
    parentPort?.on('message', takeSignal).unref();
    return await agent();
  }
  // RocksDB creates its files with whatever this allows, and only the main thread can set it.
  process.umask(0o077);
  const wantedBytes = systemMemoryBytes() * HEAP_SHARE;
  if (isHeapSizedByUser() || heapLimitBytes() >= 0.9 * wantedBytes) return await agent();

  const worker = new Worker(script, {
    argv: process.argv.slice(2),
    env: SHARE_ENV,
    resourceLimits: { maxOldGenerationSizeMb: Math.floor(wantedBytes / MIB) },
  });
  for (const signal of SIGNALS) process.on(signal, () => worker.postMessage(signal));
  // The agent outlives whoever reads its output.
  process.stdout.on('error', () => {});
  worker.on('error', (error) => console.error(error));
  return await new Promise((resolve) => worker.on('exit', resolve));
}

// Until the agent listens for a signal, the signal ends the process, as it would on the main thread.
function takeSignal(signal: (typeof SIGNALS)[number]): void {
  if (!process.emit(signal, signal)) process.exit(128 + constants.signals[signal]);
}
