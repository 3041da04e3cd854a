import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import type { ControllerContext, Resource, ResourceType } from '../../sdk/authoring.js';
import { failureLogger } from '../lib/async/repeat.js';
import { IndexedCache } from '../lib/collections/indexed-cache.js';
import { hasCode } from '../lib/errors.js';
import { sleep, systemClock } from '../lib/time/clock.js';

const RETRY_MS = 1000;

export function resourceKey({ namespace, name }: { readonly namespace: string; readonly name: string }): string {
  return `${namespace}/${name}`;
}

/** A copy of the resources of one of Praetor's types. Only a whole snapshot, or an event, changes it. */
export class ResourceCache<S extends DescMessage, Index extends string = never> extends IndexedCache<
  Resource<MessageShape<S>>,
  Index
> {
  /** The ACLs hide some resources, so one that is not here may exist all the same. */
  isPartial = false;
  /** Called when a snapshot has been taken in. */
  onSnapshot = (): void => {};

  /** Follows all namespaces, until the context's signal aborts. */
  async follow({ client, log, signal }: ControllerContext, type: ResourceType<S>, prefix = ''): Promise<void> {
    const logFailure = failureLogger(log, 'warn', `${type.id} cannot be followed, and will be listed again`);
    while (!signal.aborted) {
      let snapshot: Map<string, Resource<MessageShape<S>>> | undefined = new Map();
      let isPartial = false;
      const onHidden = (): void => {
        [isPartial, this.isPartial] = [true, true];
      };
      try {
        const namespace = type.scope === 'namespace' ? '*' : undefined;
        for await (const event of client.watch(type, { namespace, prefix, onHidden, signal })) {
          if (event.kind === 'end-of-snapshot') {
            this.isPartial = isPartial;
            this.replace(snapshot ?? new Map());
            snapshot = undefined;
            this.onSnapshot();
          } else if (snapshot) snapshot.set(resourceKey(event.resource.id), event.resource);
          else this.set(resourceKey(event.resource.id), event.kind === 'upsert' ? event.resource : undefined);
        }
      } catch (error) {
        // That code means that the token's permissions have changed.
        if (!signal.aborted && !hasCode(error, 'out_of_range')) logFailure(error);
        // The type is not registered.
        if (hasCode(error, 'invalid_argument')) await sleep(systemClock, 30 * RETRY_MS, signal);
      }
      await sleep(systemClock, RETRY_MS, signal);
    }
  }
}
