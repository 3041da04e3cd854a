import type { LogEntry, LogHead } from './log.js';

export function headAfter({ epoch, term, leader }: LogHead, { number, batchId }: Omit<LogEntry, 'data'>): LogHead {
  return { epoch, term, leader, number, batchId };
}

/** Whether `a` has a term or an entry that `b` lacks. */
export function isAfter(a: LogHead, b: LogHead): boolean {
  return a.epoch > b.epoch || a.number > b.number;
}
