import type { Span } from '../storage/index-keys.js';
import type { Resource } from '../storage/resource.js';
import { FIRST_INDEX } from '../storage/state.js';
import type { MappedParts } from './queries/mapped-parts.js';

/** A long query shares the observing of a derived value that has more spans than this. */
const FEW_SPANS = 256;

/** What a query read. It gives the answer its index, and tells the store which changes could alter the answer. */
export class ReadSet {
  readonly spans: Span[] = [];
  /** The index of the last change of data, or delete, in everything that was read. */
  index = FIRST_INDEX;
  /** The same for the caller's token, roles and policies. It is not part of the answer's index. */
  accessIndex = 0;
  /** The time at which the caller's permissions may change without any write. */
  accessUntil = Number.POSITIVE_INFINITY;
  /** Something was left out because the caller may not read it. */
  filtered = false;
  /** The time, in milliseconds, at which the answer may change without any write. */
  until = Number.POSITIVE_INFINITY;
  /** If it is set, each resource that is read is added to it. */
  resources: Resource[] | undefined;

  /** Set for a long query, with `sharedSpans`. */
  parts: MappedParts | undefined;
  /** If it is set, the spans of a large derived value are added to it, and not to `spans`. */
  sharedSpans: (readonly Span[])[] | undefined;

  /** It rises with every read of the state. */
  get reads(): number {
    return this.spans.length + (this.sharedSpans?.length ?? 0);
  }

  add(span: Span, index: number): void {
    this.spans.push(span);
    if (index > this.index) this.index = index;
  }

  addResource(resource: Resource): void {
    this.resources?.push(resource);
    if (resource.modifyIndex > this.index) this.index = resource.modifyIndex;
  }

  addAll({ spans, index, until }: { spans: readonly Span[]; index: number; until: number }): void {
    if (this.sharedSpans && spans.length > FEW_SPANS) this.sharedSpans.push(spans);
    else for (const span of spans) this.spans.push(span);
    this.index = Math.max(this.index, index);
    this.until = Math.min(this.until, until);
  }

  addAccess({ spans, index, until }: ReadSet): void {
    this.spans.push(...spans);
    this.accessIndex = Math.max(this.accessIndex, index);
    this.accessUntil = Math.min(this.accessUntil, until);
    this.until = Math.min(this.until, until);
  }
}
