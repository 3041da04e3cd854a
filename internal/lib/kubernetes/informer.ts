import { failureLogger } from '../async/repeat.js';
import type { IndexedCache } from '../collections/indexed-cache.js';
import type { Shape } from '../json/shape.js';
import { lenient } from '../json/shape.js';
import type { Logger } from '../telemetry/logger.js';
import { sleep, systemClock } from '../time/clock.js';
import { hasStatus, type KubernetesApi } from './api.js';
import { type Metadata, metadataShape, objectKey } from './metadata.js';

const FIRST_RETRY_MS = 200;
const LONGEST_RETRY_MS = 10_000;

const bookmarkShape = lenient({ metadata: metadataShape });

interface Following {
  readonly api: KubernetesApi;
  readonly log: Logger;
  readonly signal: AbortSignal;
}

/**
 * Keeps a cache equal to a collection of Kubernetes objects, until the signal aborts. Only a whole list, or an event,
 * changes the cache. So an outage or a refusal never empties it.
 */
export async function followObjects<T extends { readonly metadata: Metadata }, Index extends string>(
  { api, log, signal }: Following,
  path: string,
  objectShape: Shape<T>,
  cache: IndexedCache<T, Index>,
): Promise<void> {
  const logFailure = failureLogger(log, 'warn', `${path} cannot be followed, and will be listed again`);
  for (let waitMs = FIRST_RETRY_MS; !signal.aborted; waitMs = Math.min(2 * waitMs, LONGEST_RETRY_MS)) {
    try {
      const listed = await api.list(path, {}, (item) => objectShape(item, path));
      cache.replace(new Map(listed.items.map((item) => [objectKey(item.metadata), item])));
      // After any failure it lists again. The API server may have been restored, and would then never reach this version.
      for (let { version } = listed; !signal.aborted; waitMs = FIRST_RETRY_MS) {
        for await (const { type, object } of api.watch(path, {}, version)) {
          const { metadata } = bookmarkShape(object, path);
          version = metadata.resourceVersion;
          if (type !== 'BOOKMARK')
            cache.set(objectKey(metadata), type === 'DELETED' ? undefined : objectShape(object, path));
        }
        await sleep(systemClock, FIRST_RETRY_MS, signal);
      }
    } catch (error) {
      if (!signal.aborted && !hasStatus(error, 410)) logFailure(error);
    }
    await sleep(systemClock, waitMs * (1 - Math.random() / 4), signal);
  }
}
