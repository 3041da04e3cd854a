// A task's variables, from the catalog and KV, in the shapes that modules expect.
import type { JsonObject } from '@bufbuild/protobuf';
import type { Task, Task_CatalogServices, Task_Kv, Task_Services } from '../../gen/praetor/sync/v1/sync_pb.js';
import { quote } from '../lib/errors.js';
import type { QueryParams } from '../lib/http/http-api.js';
import { lenient, type Shape, shape } from '../lib/json/shape.js';
import { compareNative } from '../lib/text/byte-order.js';
import { compilePattern } from '../lib/text/regexp.js';
import { worstStatus } from '../modules/catalog/index.js';

const { string, list, map } = shape;

const VARIABLE_OF = {
  services: 'services',
  'catalog-services': 'catalog_services',
  'consul-kv': 'consul_kv',
} as const;

export interface Answer<T> {
  readonly json: T;
  /** ACLs have left something out. */
  readonly isFiltered: boolean;
}

/** The answer of a blocking query. Nothing if it is not known for sure. */
export type Read = <T>(path: string, params: QueryParams, decode: Shape<T>) => Answer<T> | undefined;

export interface Inputs {
  /** What the module is given. */
  readonly variables: JsonObject;
  /** It changes when the condition is met. */
  readonly trigger: string;
  /** The names of the services that each regexp has found, by its question. */
  readonly matched: ReadonlyMap<string, readonly string[]>;
}

type Where = Readonly<Record<'dc' | 'ns', string | undefined>>;
type Match = (regexp: string, where: Where, more?: QueryParams) => [name: string, tags: string[]][] | undefined;

const instancesShape = list(
  lenient({
    Node: lenient({
      ID: string,
      Node: string,
      Address: string,
      Datacenter: string,
      TaggedAddresses: map(string),
      Meta: map(string),
    }),
    Service: lenient({
      ID: string,
      Service: string,
      Kind: string,
      Address: string,
      Port: shape.integer,
      Meta: map(string),
      Tags: list(string),
      Namespace: string,
    }),
    Checks: list(lenient({ CheckID: string, Status: string })),
  }),
);
const namesShape = map(list(string));
const entriesShape = list(lenient({ Key: string, Value: shape.bytes }));

/** Nothing unless all of it is known. All of it is asked for, whatever is not. */
export function inputsOf(task: Task, read: Read, earlier: Inputs['matched'] | undefined): Inputs | undefined {
  const matched = new Map<string, string[]>();
  const match = matcher(read, earlier, matched);
  const services = task.services.map((selector) => servicesOf(selector, read, match));
  const parts = {
    services: services.includes(undefined) ? undefined : sorted(services.flatMap((each) => each ?? [])),
    ...(task.catalogServices && { catalog_services: catalogOf(task.catalogServices, match) }),
    ...(task.kv && { consul_kv: keysOf(task.kv, read) }),
  };
  if (Object.values(parts).includes(undefined)) return undefined;
  const watched: string | undefined = VARIABLE_OF[task.condition as keyof typeof VARIABLE_OF];
  const { [watched ?? '']: seen = {}, ...others } = parts as Record<string, JsonObject>;
  return {
    variables: task.hidesCondition ? { services: {}, ...others } : (parts as JsonObject),
    // Only a service's coming and going counts, not its tags.
    trigger: JSON.stringify(task.condition === 'catalog-services' ? Object.keys(seen) : seen),
    matched,
  };
}

function servicesOf(
  { names, regexp, datacenter, namespace, filter, userMeta }: Task_Services,
  read: Read,
  match: Match,
): [string, JsonObject][] | undefined {
  const where = { dc: datacenter || undefined, ns: namespace || undefined };
  const wanted = regexp === undefined ? names : match(regexp, where)?.map(([name]) => name);
  // A filter on the status takes the choice of which instances count.
  const params = { ...where, filter: filter || undefined, passing: !filter.includes('Checks.Status') };
  const answers = wanted?.map((name) => read(`/v1/health/service/${name}`, params, instancesShape)?.json);
  if (!answers || answers.includes(undefined)) return undefined;
  return answers.flatMap((instances = []) =>
    instances.map(({ Node: node, Service: service, Checks }): [string, JsonObject] => [
      [service.ID, node.Node, service.Namespace, node.Datacenter].filter(Boolean).join('.'),
      {
        id: service.ID,
        name: service.Service,
        kind: service.Kind,
        address: service.Address || node.Address,
        port: service.Port,
        meta: sorted(Object.entries(service.Meta)),
        tags: service.Tags.toSorted(compareNative),
        namespace: service.Namespace,
        status: Checks.some(({ CheckID }) => /^_(node|service)_maintenance/.test(CheckID))
          ? 'maintenance'
          : worstStatus(Checks.map(({ Status }) => ({ status: Status }))),
        node: node.Node,
        node_id: node.ID,
        node_address: node.Address,
        node_datacenter: node.Datacenter,
        node_tagged_addresses: sorted(Object.entries(node.TaggedAddresses)),
        node_meta: sorted(Object.entries(node.Meta)),
        cts_user_defined_meta: sorted(Object.entries(userMeta)),
      },
    ]),
  );
}

function catalogOf(
  { regexp, datacenter, namespace, nodeMeta }: Task_CatalogServices,
  match: Match,
): JsonObject | undefined {
  const meta = Object.entries(nodeMeta).map((pair) => pair.join(':'));
  const found = match(
    regexp,
    { dc: datacenter || undefined, ns: namespace || undefined },
    { 'node-meta': meta.length > 0 ? meta : undefined },
  );
  return found && sorted(found.map(([name, tags]) => [name, tags.toSorted(compareNative)]));
}

function matcher(read: Read, earlier: Inputs['matched'] | undefined, matched: Map<string, string[]>): Match {
  return (regexp, where, more) => {
    const { json: all, isFiltered } = read('/v1/catalog/services', { ...where, ...more }, namesShape) ?? {};
    if (!all) return undefined;
    const [pattern, question] = [compilePattern(regexp), JSON.stringify([regexp, where, more])];
    const found = Object.entries(all).filter(([name]) => pattern.test(name));
    if (found.length === 0 && isFiltered && !earlier?.has(question))
      throw new Error(`no service that the token may read matches ${quote(regexp)}, and it may not read them all`);
    matched.set(
      question,
      found.map(([name]) => name),
    );
    // A name that has left the list may only be hidden by ACLs. If so, reading its instances fails.
    const gone = earlier?.get(question)?.filter((name) => !Object.hasOwn(all, name)) ?? [];
    const answers = gone.map((name) => read(`/v1/health/service/${name}`, where, instancesShape));
    return answers.includes(undefined) ? undefined : found;
  };
}

function keysOf({ path, recurse, datacenter, namespace }: Task_Kv, read: Read): JsonObject | undefined {
  const entries = read(
    `/v1/kv/${path.replace(/^\//, '')}`,
    { recurse, dc: datacenter || undefined, ns: namespace || undefined },
    entriesShape,
  )?.json;
  return entries && sorted(entries.map(({ Key, Value }) => [Key, Buffer.from(Value).toString()]));
}

function sorted(entries: readonly (readonly [string, JsonObject[string]])[]): JsonObject {
  return Object.fromEntries(entries.toSorted(([a], [b]) => compareNative(a, b)));
}
