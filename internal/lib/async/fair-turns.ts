// Shares the processor between callers' long work. One piece of it runs in each turn of the event loop, so whatever is
// short waits for one piece at most. The callers take turns, so each gets the same share however many requests it sends.

/** In the order of their next turns. */
const waiting = new Map<string, (() => void)[]>();

/** Resolves when this caller may work for a few milliseconds. */
export function turnOf(caller: string): Promise<void> {
  return new Promise((resume) => {
    if (waiting.size === 0) setImmediate(giveTurn);
    if (!waiting.get(caller)?.push(resume)) waiting.set(caller, [resume]);
  });
}

function giveTurn(): void {
  const [[caller, queue] = ['', []]] = waiting;
  waiting.delete(caller);
  queue.shift()?.();
  if (queue.length > 0) waiting.set(caller, queue);
  if (waiting.size > 0) setImmediate(giveTurn);
}
