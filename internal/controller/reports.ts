import { create } from '@bufbuild/protobuf';
import { timestampFromDate } from '@bufbuild/protobuf/wkt';
import { type ControllerReport, ControllerReportSchema } from '../../gen/praetor/core/v1/controllers_pb.js';
import type { WorkQueue } from './work-queue.js';

/** For each running controller and runnable, by name, a function that returns its current status. */
export type Reports = Map<string, () => ControllerReport>;

interface Reporter {
  readonly name: string;
  /** Empty for a runnable. */
  readonly type: string;
  readonly queues: readonly WorkQueue[];
  runs(): number;
}

/** Lists a controller or a runnable in the reports until the signal aborts. */
export function addReport(reports: Reports, { name, type, queues, runs }: Reporter, signal: AbortSignal): void {
  reports.set(name, () => {
    const [last] = queues
      .flatMap(({ lastFailure }) => lastFailure ?? [])
      .sort((a, b) => b.time.getTime() - a.time.getTime());
    return create(ControllerReportSchema, {
      name,
      type,
      waiting: queues.reduce((sum, { depth }) => sum + depth, 0),
      failing: queues.reduce((sum, { failing }) => sum + failing, 0),
      reconciles: runs(),
      lastFailure: last && { key: last.key, message: last.message.slice(0, 1000), time: timestampFromDate(last.time) },
    });
  });
  signal.addEventListener('abort', () => reports.delete(name));
}
