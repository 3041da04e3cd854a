import type { Span } from '../storage/positions.js';
import { FIRST_INDEX } from '../storage/state.js';

/** What a query read. It gives the answer its index, and tells the store which changes could alter the answer. */
export class Footprint {
  /** The last change of data, or delete, in all that was read. */
  index = FIRST_INDEX;
  /** Something was left out because the caller may not read it. */
  filtered = false;

  constructor(readonly spans: Span[] = []) {}

  add(span: Span, index: number): void {
    this.spans.push(span);
    if (index > this.index) this.index = index;
  }
}
