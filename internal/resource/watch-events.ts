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
  /** In Kubernetes' syntax. A resource that stops matching it, or the filter, is reported as deleted. */
  readonly labelSelector?: string | undefined;
  /** In Consul's filter language. */
  readonly filter?: string | undefined;
  /**
   * Called if the ACLs hide a resource from the watch. With it, the watch also fails with 'out_of_range' when the
   * caller's permissions change, so that it can start again.
   */
  readonly onHidden?: (() => void) | undefined;
  readonly afterIndex?: number | undefined;
  readonly signal?: AbortSignal | undefined;
}
