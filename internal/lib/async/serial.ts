/** Runs tasks one at a time, in the order in which they were submitted. */
export class Serial {
  #last: Promise<unknown> = Promise.resolve();

  run<T>(job: () => T | Promise<T>): Promise<T> {
    const result = this.#last.then(job);
    this.#last = result.catch(() => {});
    return result;
  }
}

/**
 * Lets concurrent callers share one run of a task, but never a run that began before their call. At most `lanes` run at
 * once.
 */
export function shared<T>(job: () => Promise<T>, lanes = 1): () => Promise<T> {
  const serials = Array.from({ length: lanes }, () => new Serial());
  let waiting: Promise<T> | undefined;
  let runs = 0;
  return () => {
    waiting ??= (serials[runs++ % lanes] as Serial).run(async () => {
      // Callers that arrive in the same event-loop turn share this run.
      await new Promise(setImmediate);
      waiting = undefined;
      return await job();
    });
    return waiting;
  };
}
