// Registers Kubernetes' Services in the catalog. Each instance has one check, which is its readiness.
import { createHash } from 'node:crypto';
import { create, type MessageShape } from '@bufbuild/protobuf';
import { type Client, type Resource, type ResourceType, startQueue } from '../../../sdk/authoring.js';
import { CatalogCheck, CatalogNode, CatalogService, nameOnNode } from '../../../sdk/types.js';
import { failureLogger } from '../../lib/async/repeat.js';
import { IndexedCache } from '../../lib/collections/indexed-cache.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { followObjects } from '../../lib/kubernetes/informer.js';
import { objectKey } from '../../lib/kubernetes/metadata.js';
import { ensureNamespace, namespaceFor, SOURCE, type SyncContext, unlessConflict } from '../context.js';
import { ResourceCache, resourceKey } from '../resource-cache.js';
import { type Instance, instancesOf } from './instances.js';
import type { CatalogCaches } from './objects.js';
import { type EndpointSlice, type Node, nodeShape, sliceShape, type ToPraetorSettings } from './objects.js';

/** An instance takes two operations. It keeps a transaction well below the default limit on a request's size. */
const INSTANCES_AT_ONCE = 50;

type Operations = Parameters<Parameters<Client['transact']>[0]>[0];
type Change = (operations: Operations) => void;

const serviceOfSlice = ({ metadata: { namespace, labels } }: EndpointSlice): string =>
  objectKey({ namespace, name: labels['kubernetes.io/service-name'] ?? '' });

export class ToPraetor {
  readonly #slices = new IndexedCache({ service: serviceOfSlice });
  readonly #nodes = new IndexedCache<Node>({});
  readonly #checks = new ResourceCache<typeof CatalogCheck.schema>({});
  readonly #sourcePrefix: string;
  readonly #warn: (fault: string) => void;

  constructor(
    private readonly context: SyncContext,
    private readonly caches: CatalogCaches,
    private readonly settings: ToPraetorSettings,
  ) {
    this.#sourcePrefix = `${context.clusterId}/services/`;
    this.#warn = failureLogger(context.log, 'warn', "a Service's annotation is not valid");
  }

  /** It goes on until the context's signal aborts. */
  async start(): Promise<void> {
    const { context, settings } = this;
    const { services, instances } = this.caches;
    void followObjects(context, '/apis/discovery.k8s.io/v1/endpointslices', sliceShape, this.#slices);
    void followObjects(context, '/api/v1/nodes', nodeShape, this.#nodes);
    void this.#checks.follow(context, CatalogCheck, nameOnNode(settings.nodeName));
    // Until then a Service would seem to have gone, or to have no endpoints, and would lose its instances.
    await Promise.all([services, instances, this.#slices, this.#nodes, this.#checks].map(({ filled }) => filled));

    const enqueue = startQueue(context, { workers: 16, reconcile: (key) => this.#reconcile(key) });
    const enqueueSourceOf = (before: Resource | undefined, after: Resource | undefined): void => {
      if (before?.generation === after?.generation) return;
      for (const source of [before?.metadata[SOURCE], after?.metadata[SOURCE]])
        if (source?.startsWith(this.#sourcePrefix)) enqueue(source.slice(this.#sourcePrefix.length));
    };
    services.subscribe((...both) => {
      for (const service of both) if (service) enqueue(objectKey(service.metadata));
    });
    this.#slices.subscribe((...both) => {
      for (const slice of both) if (slice) enqueue(serviceOfSlice(slice));
    });
    instances.subscribe(enqueueSourceOf);
    this.#checks.subscribe(enqueueSourceOf);
    this.#nodes.subscribe((before, after) => {
      if (sameData(before?.status, after?.status)) return;
      for (const { metadata } of services.find('type', 'NodePort')) enqueue(objectKey(metadata));
    });
    context.log.info({ node: settings.nodeName }, "Kubernetes' Services are synced to the catalog");
  }

  async #reconcile(key: string): Promise<void> {
    const { context, caches } = this;
    const source = this.#sourcePrefix + key;
    const namespace = namespaceFor(context, key.slice(0, key.indexOf('/')));
    const wanted = new Map(
      [...this.#wanted(key, source)].map(([id, instance]) => [id, this.#resourcesOf(id, instance)]),
    );
    const changes: Change[] = [];
    for (const { service, check } of wanted.values()) {
      const writes = [
        writeUnlessStored(CatalogService, caches.instances, { namespace, source }, service),
        writeUnlessStored(CatalogCheck, this.#checks, { namespace, source }, check),
      ].filter((write) => write !== undefined);
      if (writes.length > 0) changes.push((operations) => void writes.map((write) => write(operations)));
    }
    const stored = caches.instances.find('source', source);
    if (changes.length > 0 && !stored.some(({ id }) => id.namespace === namespace))
      await ensureNamespace(context, namespace);
    if (changes.length > 0 && !caches.instances.has('node', this.settings.nodeName.toLowerCase()))
      await this.#ensureNode();
    // Removals come last, so that a service whose instances are replaced always has some. An instance takes its check along.
    for (const { id, data } of stored)
      if (id.namespace !== namespace || id.name !== nameOnNode(this.settings.nodeName, data.id) || !wanted.has(data.id))
        changes.push((operations) => operations.delete(CatalogService, id));
    for (let start = 0; start < changes.length; start += INSTANCES_AT_ONCE) {
      await context.client.transact((operations) => {
        for (const change of changes.slice(start, start + INSTANCES_AT_ONCE)) change(operations);
      });
    }
  }

  /** By ID. An address can be listed twice, as a node with two pods is, and is then ready if either is. */
  #wanted(key: string, source: string): Map<string, Instance> {
    const service = this.caches.services.get(key);
    const wanted = new Map<string, Instance>();
    if (!service) return wanted;
    const sources = {
      service,
      slices: this.#slices.find('service', key),
      nodeNamed: (name: string) => this.#nodes.get(objectKey({ namespace: '', name })),
      warn: (fault: string) => this.#warn(`${key}: ${fault}`),
    };
    for (const instance of instancesOf(sources, this.settings)) {
      const digest = createHash('sha256').update(`${source} ${instance.address} ${instance.port}`).digest('hex');
      const id = `${service.metadata.name}-${digest.slice(0, 12)}`;
      if (!wanted.get(id)?.isReady) wanted.set(id, instance);
    }
    return wanted;
  }

  /** With the fields that the server would fill in, so that they can be compared with the stored ones. */
  #resourcesOf(id: string, { isReady, ...instance }: Instance) {
    const node = this.settings.nodeName;
    return {
      service: create(CatalogService.schema, { ...instance, node, id, weights: { passing: 1, warning: 1 } }),
      check: create(CatalogCheck.schema, {
        node,
        id: `${id}/kubernetes-readiness`,
        name: 'Kubernetes Readiness Check',
        type: 'kubernetes-readiness',
        status: isReady ? 'passing' : 'critical',
        output: isReady ? 'Kubernetes reports it as ready' : 'Kubernetes reports it as not ready',
        serviceId: id,
        serviceName: instance.name,
        serviceTags: instance.tags,
      }),
    };
  }

  async #ensureNode(): Promise<void> {
    const [{ client }, { nodeName }] = [this.context, this.settings];
    const name = nodeName.toLowerCase();
    if (await client.read(CatalogNode, name)) return;
    const data = { name: nodeName, address: '127.0.0.1', meta: { 'external-source': 'kubernetes' } };
    await client.write(CatalogNode, { name, version: 0, data }).catch(unlessConflict);
  }
}

function writeUnlessStored<S extends typeof CatalogService.schema | typeof CatalogCheck.schema>(
  type: ResourceType<S>,
  cache: { get(key: string): Resource<MessageShape<S>> | undefined },
  { namespace, source }: { readonly namespace: string; readonly source: string },
  data: MessageShape<S>,
): Change | undefined {
  const name = nameOnNode(data.node, data.id);
  const stored = cache.get(resourceKey({ namespace, name }));
  // The server shows the node's name in the letter case that the node has.
  if (stored?.metadata[SOURCE] === source && sameData({ ...stored.data, node: data.node }, data)) return undefined;
  return (operations) =>
    operations.write(type, { namespace, name, metadata: { [SOURCE]: source }, data: data as never });
}
