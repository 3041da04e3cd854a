import { clone, type DescMessage, type MessageShape } from '@bufbuild/protobuf';
import { type OrderedMap, orderedMap, scan } from '../lib/collections/ordered-map.js';
import type { Client } from '../resource/client.js';
import type { ResourceType } from '../resource/contracts.js';
import { keyOf, selectionOf } from '../resource/naming.js';
import type { WatchEvent, WatchOptions } from '../resource/watch-events.js';
import { indexKeyOf, selectionPrefix } from '../storage/index-keys.js';
import type { Resource } from '../storage/resource.js';

/** A copy of one type. */
class Mirror {
  resources: OrderedMap<Resource> = orderedMap();
  /** Absent while it is not whole, or its watch is broken. */
  index: number | undefined;
  /** Where its last watch left off. */
  resumesAt: number | undefined;
  /** The index that it must have reached to be read from. */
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
 * One controller's copy of the types that it watches. A copy that lacks one of the controller's own writes is not read
 * from, so the controller reads what it wrote, just as it does inside a server.
 */
export class Cache {
  readonly #mirrors = new Map<string, Mirror>();

  /** A type has changed at this index. */
  expect(type: string, index: number): void {
    const mirror = this.#mirrorOf(type);
    mirror.needed = Math.max(mirror.needed, index);
  }

  /** Watches a whole type. The first such watch feeds its copy, and any other only says how far the type has come. */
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
   * The same client, but reading from the copies where it can. Only the server knows which namespace no namespace
   * means.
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
        const mirror = options.match || options.filter ? undefined : currentFor(type, options.namespace);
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
