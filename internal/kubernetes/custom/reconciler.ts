// Keeps the resources of one type as their custom resources say.
//
// A resource belongs to the object that its metadata names. A write in Praetor can remove that mark, so the object's
// status also holds the resource's uid, and an unmarked resource with that uid is still the object's.
import type { DescMessage } from '@bufbuild/protobuf';
import {
  isDeleting,
  PraetorError,
  type ReconcileResult,
  type Resource,
  requeueAfter,
  startQueue,
} from '../../../sdk/authoring.js';
import { IndexedCache } from '../../lib/collections/indexed-cache.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { hasCode, messageOf } from '../../lib/errors.js';
import { stringifyJson } from '../../lib/json/exact.js';
import { hasStatus } from '../../lib/kubernetes/api.js';
import { followObjects } from '../../lib/kubernetes/informer.js';
import { objectKey } from '../../lib/kubernetes/metadata.js';
import { ADOPT, asksToAdopt, ensureNamespace, GROUP, namespaceFor, SOURCE, type SyncContext } from '../context.js';
import { ResourceCache, resourceKey } from '../resource-cache.js';
import { type CustomKind, type CustomResource, customResourceShape, definitionNameOf, pathOf } from './kind.js';
import { isUpToDate, type Outcome, statusOf, syncedCondition } from './status.js';

/** In a resource's metadata: the keys of the labels that came from the object. Its other labels are left alone. */
const SYNCED_LABELS = `${GROUP}/labels`;
const [SHORTEST_RETRY_MS, LONGEST_RETRY_MS] = [500, 30_000];

type Key = { readonly namespace: string; readonly name: string };

export class Reconciler {
  readonly #objects = new IndexedCache({ target: (object: CustomResource) => resourceKey(this.#targetOf(object)) });
  readonly #resources = new ResourceCache<DescMessage, 'source'>({ source: ({ metadata }) => metadata[SOURCE] });
  readonly #sourcePrefix: string;

  constructor(
    private readonly context: SyncContext,
    private readonly kind: CustomKind,
  ) {
    this.#sourcePrefix = `${context.clusterId}/${definitionNameOf(kind)}/`;
  }

  /** It runs until the context's signal aborts. */
  start(): void {
    const { context, kind } = this;
    const enqueue = startQueue(context, { reconcile: (key) => this.#reconcile(key) });
    this.#objects.subscribe((_, after) => after && enqueue(objectKey(after.metadata)));
    this.#resources.subscribe((before, after) => {
      const { id, metadata } = (after ?? before) as Resource;
      for (const object of this.#objects.find('target', resourceKey(id))) enqueue(objectKey(object.metadata));
      if (metadata[SOURCE]?.startsWith(this.#sourcePrefix)) enqueue(metadata[SOURCE].slice(this.#sourcePrefix.length));
    });
    void followObjects(context, pathOf(kind), customResourceShape, this.#objects);
    void this.#resources.follow(context, kind.type);
  }

  async #reconcile(key: string): Promise<ReconcileResult | undefined> {
    // An object that has gone without its finalizer leaves its resource behind.
    const object = this.#objects.get(key);
    if (!object) return undefined;
    const { deletionTimestamp, finalizers } = object.metadata;
    const { finalizer } = this.kind;
    if (!finalizers.includes(finalizer))
      return deletionTimestamp ? undefined : await this.#setFinalizers(object, [...finalizers, finalizer]);
    const outcome = await (deletionTimestamp ? this.#remove(object) : this.#apply(object)).catch(failureOf);
    if (deletionTimestamp && !outcome.failure)
      return await this.#setFinalizers(
        object,
        finalizers.filter((name) => name !== finalizer),
      );
    await this.#report(object, outcome);
    if (!outcome.failure) return undefined;
    // A refusal can end with a change to another resource. The longer it has lasted, the longer the next wait is.
    const synced = syncedCondition(object);
    const lastedMs = synced?.status === 'False' ? Date.now() - Date.parse(synced.lastTransitionTime) || 0 : 0;
    return requeueAfter(Math.min(LONGEST_RETRY_MS, Math.max(SHORTEST_RETRY_MS, lastedMs / 2)));
  }

  async #apply(object: CustomResource): Promise<Outcome> {
    const { client } = this.context;
    const target = this.#targetOf(object);
    const data = this.kind.dataOf(object);
    const stored = await client.read(this.kind.type, target);
    if (stored && !this.#owns(object, stored) && !mayAdopt(object, stored)) return conflictWith(object, stored);
    if (stored && isDeleting(stored)) return beingDeleted(stored);
    const former = stored?.metadata[SYNCED_LABELS]?.split(' ') ?? [];
    const kept = Object.entries(stored?.labels ?? {}).filter(([name]) => !former.includes(name));
    // A write with no labels at all would keep the stored ones.
    const labels = { ...Object.fromEntries(kept), ...object.metadata.labels, [`${GROUP}/managed-by`]: 'kubernetes' };
    const metadata = {
      ...stored?.metadata,
      [SOURCE]: this.#sourceOf(object),
      [SYNCED_LABELS]: Object.keys(object.metadata.labels).sort().join(' '),
    };
    let resource = stored;
    if (!stored || !isUpToDate(object, stored) || !sameData([labels, metadata], [stored.labels, stored.metadata])) {
      if (!stored) await ensureNamespace(this.context, target.namespace);
      const input = { ...target, version: stored?.version ?? 0, owner: stored?.owner, metadata, labels, data };
      try {
        resource = await client.write(this.kind.type, input);
      } catch (error) {
        return { ...failureOf(error), resource: stored };
      }
    }
    const left = await this.#remove(object, target);
    return left.failure ? left : { resource };
  }

  /** Deletes the object's resources. It can have a second one, after the destination in its spec has changed. */
  async #remove(object: CustomResource, except?: Key): Promise<Outcome> {
    const [{ client }, { type }] = [this.context, this.kind];
    const marked = this.#resources.find('source', this.#sourceOf(object)).map(({ id }) => id);
    const keys = [this.#targetOf(object), object.status.resource ?? [], marked].flat();
    const distinct = new Map(
      keys.map(({ namespace, name }) => [resourceKey({ namespace, name }), { namespace, name }]),
    );
    if (except) distinct.delete(resourceKey(except));
    for (const key of distinct.values()) {
      // No resource has a name that is not valid, or a type that is no longer registered. And an object that has never
      // been synced is not held for ever because the token may not look.
      const stored = await client.read(type, key).catch((error: unknown) => {
        const isUnused = hasCode(error, 'permission_denied') && !object.status.resource && marked.length === 0;
        if (!hasCode(error, 'invalid_argument') && !isUnused) throw error;
      });
      if (!stored || !this.#owns(object, stored)) continue;
      await client.delete(type, { ...stored.id, version: stored.version });
      const held = await client.read(type, stored.id);
      if (held) return beingDeleted(held);
    }
    return {};
  }

  #owns(object: CustomResource, { id, metadata }: Resource): boolean {
    const source = metadata[SOURCE];
    return source ? source === this.#sourceOf(object) : id.uid === object.status.resource?.uid;
  }

  #sourceOf({ metadata }: CustomResource): string {
    return this.#sourcePrefix + objectKey(metadata);
  }

  #targetOf(object: CustomResource): Key {
    const { name, namespace } = this.kind.targetOf(object);
    if (this.kind.type.scope !== 'namespace') return { name, namespace: '' };
    return { name, namespace: namespace || namespaceFor(this.context, object.metadata.namespace) };
  }

  async #report(object: CustomResource, outcome: Outcome): Promise<void> {
    const status = statusOf(object, this.kind.type, outcome, this.context.clock.now());
    if (sameData(JSON.parse(stringifyJson(status)), object.json.status)) return;
    const body = { ...object.json, status };
    await this.context.api.call('PUT', `${this.#pathOf(object)}/status`, { body }).catch(unlessChanged);
  }

  async #setFinalizers(object: CustomResource, finalizers: readonly string[]): Promise<undefined> {
    const body = { metadata: { resourceVersion: object.metadata.resourceVersion, finalizers } };
    await this.context.api.call('PATCH', this.#pathOf(object), { body }).catch(unlessChanged);
    return undefined;
  }

  #pathOf({ metadata }: CustomResource): string {
    return `${pathOf(this.kind, metadata.namespace)}/${metadata.name}`;
  }
}

/** An object does not take back a resource that it has lost, or two with the annotation would take turns for ever. */
function mayAdopt({ metadata, status }: CustomResource, { id }: Resource): boolean {
  return asksToAdopt(metadata.annotations) && status.resource?.uid !== id.uid;
}

function conflictWith({ status }: CustomResource, { id, metadata }: Resource): Outcome {
  const origin = metadata[SOURCE] ? `belongs to ${metadata[SOURCE]}` : 'was not made from Kubernetes';
  const advice =
    status.resource?.uid === id.uid ? 'That has adopted it' : `To take it over, add the annotation ${ADOPT}=true`;
  const message = `${id.type} "${id.name}" already exists in Praetor, and ${origin}. ${advice}`;
  return { failure: { reason: 'ExternallyManaged', message } };
}

function beingDeleted(resource: Resource): Outcome {
  const message = `The resource is being deleted, and waits for the finalizers ${resource.metadata.finalizers}`;
  return { resource, failure: { reason: 'Deleting', message } };
}

/** A conflict is no news for the user: it is thrown, and so tried again at once. */
function failureOf(error: unknown): Outcome {
  if (!(error instanceof PraetorError) || ['aborted', 'canceled'].includes(error.code)) throw error;
  const isDenied = error.code === 'permission_denied' || error.code === 'unauthenticated';
  const isRefused = ['invalid_argument', 'failed_precondition', 'not_found', 'too_large'].includes(error.code);
  return {
    failure: { reason: isDenied ? 'Forbidden' : isRefused ? 'Invalid' : 'Unavailable', message: messageOf(error) },
  };
}

/** The change that has got in first is on its way to the cache, and will cause another reconcile. */
function unlessChanged(error: unknown): void {
  if (!hasStatus(error, 404, 409)) throw error;
}
