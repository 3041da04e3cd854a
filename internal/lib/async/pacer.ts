const SLICE_MS = 4;

/** Lets a long loop give the event loop a turn: `if (pacer.due()) await pacer.pause()`. */
export class Pacer {
  #sliceEnd = performance.now() + SLICE_MS;
  #steps = 0;

  due(): boolean {
    return ++this.#steps % 16 === 0 && performance.now() > this.#sliceEnd;
  }

  async pause(): Promise<void> {
    await new Promise(setImmediate);
    this.#sliceEnd = performance.now() + SLICE_MS;
  }
}
