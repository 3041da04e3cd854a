import { clone, type DescMessage, type MessageShape } from '@bufbuild/protobuf';
import { type OrderedMap, orderedMap, scan } from '../lib/collections/ordered-map.js';
import type { Client } from '../resource/client.js';
import type { ResourceType } from '../resource/contracts.js';
import { keyOf, selectionOf } from '../resource/naming.js';
import type { WatchEvent, WatchOptions } from '../resource/watch-events.js';
import { indexKeyOf, selectionPrefix } from '../storage/index-keys.js';
import type { Resource } from '../storage/resource.js';

/** A local copy of one type's resources. */
class Mirror {
  resources: OrderedMap<Resource> = orderedMap();
  /** Undefined while the copy is incomplete, or its watch is broken. */
  index: number | undefined;
  /** Where its last watch left off. */
  resumesAt: number | undefined;
  /** The copy is not read until it has reached this index. */
  needed = 0;
  isFed = false;

  get isCurrent(): boolean {
    return this.index !== undefined && this.index >= this.needed;
  }

  empty(): void {
    this.resources = orderedMap();
    this.resumesAt = undefined;
  }

  loseFeed(): void {
    this.isFed = false;
    this.index = undefined;
  }

  take(event: WatchEvent<DescMessage>): void {
    if (event.kind === 'upsert') this.resources.set(indexKeyOf(event.resource.id), event.resource);
    if (event.kind === 'delete') this.resources.delete(indexKeyOf(event.resource.id));
    this.index = event.resumeIndex;
    this.resumesAt = event.resumeIndex ?? this.resumesAt;
  }
}

/**
 * One controller's copy of the types that it watches. A copy is bypassed until it includes the controller's own last
 * write, so the controller reads its own writes, as it does inside a server.
 */
export class Cache {
  readonly #mirrors = new Map<string, Mirror>();

  /** Records that the controller has changed a type at this index. */
  expect(type: string, index: number): void {
    const mirror = this.#mirrorOf(type);
    mirror.needed = Math.max(mirror.needed, index);
  }

  /**
   * Watches a whole type. The first watch of a type updates its copy. Any other only records the index that the copy
   * must reach.
   */
  async *watch(client: Client, type: ResourceType, options: WatchOptions): AsyncGenerator<WatchEvent<DescMessage>> {
    const mirror = this.#mirrorOf(type.id);
    const feeds = !mirror.isFed && (options.afterIndex === undefined || options.afterIndex === mirror.resumesAt);
    if (feeds) mirror.isFed = true;
    if (feeds && options.afterIndex === undefined) mirror.empty();
    // A snapshot is passed on once it is whole, so that the first reconciles can read from it.
    const held: WatchEvent<DescMessage>[] = [];
    try {
      for await (const event of client.watch(type, options)) {
        if (feeds) mirror.take(event);
        else if (event.kind !== 'end-of-snapshot')
          this.expect(
            type.id,
            event.resumeIndex ?? (event.kind === 'upsert' ? event.resource.version : (mirror.index ?? 0) + 1),
          );
        held.push(event);
        if (!feeds || mirror.resumesAt !== undefined) yield* held.splice(0);
      }
    } finally {
      if (feeds) mirror.loseFeed();
    }
  }

  /**
   * Wraps a client so that it reads from the copies where it can. A read that names no namespace goes to the server,
   * because only that knows the token's default.
   */
  over(client: Client, signal: AbortSignal): Client {
    const currentFor = (type: ResourceType, namespace: string | undefined): Mirror | undefined => {
      signal.throwIfAborted();
      const mirror = this.#mirrors.get(type.id);
      return mirror?.isCurrent && (namespace || type.scope !== 'namespace') ? mirror : undefined;
    };
    return {
      ...client,
      async read(type, target) {
        const { namespace, uid } = typeof target === 'string' ? { namespace: '', uid: '' } : target;
        const mirror = currentFor(type, namespace);
        if (!mirror) return await client.read(type, target);
        const found = mirror.resources.get(indexKeyOf(keyOf(type, target, '')));
        return found && (!uid || uid === found.id.uid) ? copyOf(type, found) : undefined;
      },
      async list(type, options = {}) {
        const mirror =
          options.match || options.filter || options.labelSelector ? undefined : currentFor(type, options.namespace);
        if (!mirror) return await client.list(type, options);
        const selection = selectionOf(type, options, '');
        const found: Resource[] = [];
        scan(mirror.resources, selectionPrefix(selection), undefined, (resource) => found.push(resource) > 0);
        return found.filter(({ id }) => id.name.startsWith(selection.prefix)).map((resource) => copyOf(type, resource));
      },
    };
  }

  #mirrorOf(type: string): Mirror {
    const mirror = this.#mirrors.get(type) ?? new Mirror();
    this.#mirrors.set(type, mirror);
    return mirror;
  }
}

function copyOf<S extends DescMessage>(
  { schema }: ResourceType<S>,
  { data, ...rest }: Resource,
): Resource<MessageShape<S>> {
  return { ...structuredClone(rest), data: clone(schema, data as MessageShape<S>) };
}
