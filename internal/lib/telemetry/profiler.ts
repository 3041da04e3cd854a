import type { HeapProfiler, Profiler as V8 } from 'node:inspector';
import type { Session } from 'node:inspector/promises';
import { PraetorError } from '../errors.js';
import { encodeProfile, type Frame, type StackSample } from './pprof.js';

const CPU_INTERVAL_MICROSECONDS = 2000;
/** The same rate as Go's. */
const HEAP_INTERVAL_BYTES = 512 * 1024;

/** V8's sampling profilers, for the thread that makes this. It opens no port. */
export class Profiler {
  #isProfilingCpu = false;

  private constructor(private readonly session: Session) {}

  /** The heap profile holds only what is allocated from now on. */
  static async start(): Promise<Profiler> {
    const session = new (await import('node:inspector/promises')).Session();
    session.connect();
    await session.post('HeapProfiler.startSampling', { samplingInterval: HEAP_INTERVAL_BYTES });
    return new Profiler(session);
  }

  stop(): void {
    this.session.disconnect();
  }

  /** Profiles the processor until `during` resolves. */
  async cpu(during: () => Promise<void>): Promise<Uint8Array> {
    if (this.#isProfilingCpu) throw new PraetorError('aborted', 'a CPU profile is being taken already');
    this.#isProfilingCpu = true;
    try {
      await this.session.post('Profiler.enable');
      await this.session.post('Profiler.setSamplingInterval', { interval: CPU_INTERVAL_MICROSECONDS });
      await this.session.post('Profiler.start');
      await during();
      const { profile } = await this.session.post('Profiler.stop');
      await this.session.post('Profiler.disable');
      const types = [
        ['samples', 'count'],
        ['cpu', 'nanoseconds'],
      ] as const;
      return await encodeProfile(types, cpuSamples(profile), (profile.endTime - profile.startTime) / 1000);
    } finally {
      this.#isProfilingCpu = false;
    }
  }

  /** The objects that have not been collected, by the stack that allocated them. */
  async heap(): Promise<Uint8Array> {
    const { profile } = await this.session.post('HeapProfiler.getSamplingProfile');
    return await encodeProfile(
      [['inuse_space', 'bytes']],
      profile.head.children.flatMap((node) => heapSamples(node, [])),
    );
  }

  /** What keeps the event loop running, such as sockets and timers, counted by kind. */
  async activeResources(): Promise<Uint8Array> {
    const counts = new Map<string, number>();
    for (const kind of process.getActiveResourcesInfo()) counts.set(kind, (counts.get(kind) ?? 0) + 1);
    const samples = [...counts].map(([functionName, count]) => ({
      stack: [{ functionName, url: '', lineNumber: 0 }],
      values: [count],
    }));
    return await encodeProfile([['resources', 'count']], samples);
  }
}

function cpuSamples({ nodes, samples = [], startTime, endTime }: V8.Profile): StackSample[] {
  const nanoseconds = (1000 * (endTime - startTime)) / Math.max(1, samples.length);
  const byId = new Map(nodes.map((node) => [node.id, node]));
  const under = ({ children = [] }: V8.ProfileNode, outer: readonly Frame[]): StackSample[] =>
    children.flatMap((id) => {
      const node = byId.get(id);
      if (!node || node.callFrame.functionName === '(idle)') return [];
      const [stack, hits] = [[node.callFrame, ...outer], node.hitCount ?? 0];
      return [...(hits > 0 ? [{ stack, values: [hits, hits * nanoseconds] }] : []), ...under(node, stack)];
    });
  return nodes[0] ? under(nodes[0], []) : [];
}

function heapSamples(
  { callFrame, selfSize, children }: HeapProfiler.SamplingHeapProfileNode,
  outer: readonly Frame[],
): StackSample[] {
  const stack = [callFrame, ...outer];
  return [
    ...(selfSize > 0 ? [{ stack, values: [selfSize] }] : []),
    ...children.flatMap((child) => heapSamples(child, stack)),
  ];
}
