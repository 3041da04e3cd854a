import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import type { Resource } from '../storage/resource.js';
import type { ListOptions } from './contracts.js';

/**
 * An event of a watch. If `resumeIndex` is set, a later watch can pass it as `afterIndex` to continue after this event.
 */
export type WatchEvent<S extends DescMessage> = { readonly resumeIndex: number | undefined } & (
  | { readonly kind: 'upsert' | 'delete'; readonly resource: Resource<MessageShape<S>> }
  | { readonly kind: 'end-of-snapshot' }
);

/** What to watch, and until when. */
export interface WatchOptions extends Omit<ListOptions, 'match'> {
  readonly afterIndex?: number | undefined;
  readonly signal?: AbortSignal | undefined;
}
