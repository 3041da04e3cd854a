/** Runs tasks one at a time, in the order in which they were submitted. */
export class Serial {
  #last: Promise<unknown> = Promise.resolve();

  run<T>(task: () => T | Promise<T>): Promise<T> {
    const result = this.#last.then(task);
    this.#last = result.catch(() => {});
    return result;
  }
}

/**
 * Lets concurrent callers share one run of a task, but never a run that began before their call. At most `concurrency` run at
 * once.
 */
export function shared<T>(task: () => Promise<T>, concurrency = 1): () => Promise<T> {
  const serials = Array.from({ length: concurrency }, () => new Serial());
  let waiting: Promise<T> | undefined;
  let runs = 0;
  return () => {
    waiting ??= (serials[runs++ % concurrency] as Serial).run(async () => {
      // Callers that arrive in the same event-loop turn share this run.
      await new Promise(setImmediate);
      waiting = undefined;
      return await task();
    });
    return waiting;
  };
}
