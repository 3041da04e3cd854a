const WIDTH = 30;
const REDRAW_MS = 100;
const LINE_EVERY_MS = 5000;

/** A bar on standard error or, where that is no terminal, a line now and then. */
export class Progress {
  #done = 0;
  #shownAt = performance.now();

  constructor(
    private readonly label: string,
    private readonly total: number,
  ) {}

  step(): void {
    const { isTTY } = process.stderr;
    this.#done++;
    if (this.#done < this.total && performance.now() - this.#shownAt < (isTTY ? REDRAW_MS : LINE_EVERY_MS)) return;
    this.#shownAt = performance.now();
    const bar = '#'.repeat(Math.floor((WIDTH * this.#done) / this.total)).padEnd(WIDTH, '-');
    process.stderr.write(
      `${isTTY ? '\r' : ''}[${bar}] ${this.#done}/${this.total} ${this.label}${isTTY && this.#done < this.total ? '' : '\n'}`,
    );
  }
}
