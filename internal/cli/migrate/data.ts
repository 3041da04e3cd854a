import { type HttpApi, HttpStatusError } from '../../lib/http/http-api.js';
import { only, withoutZeros } from '../../lib/json/consul-zeros.js';
import { isJsonObject, type JsonObject } from '../../lib/json/exact.js';
import { decodeBase64 } from '../../lib/text/base64.js';
import { intentionEntries } from '../../server/consul-snapshot/intentions.js';
import { forEach, type Item, objectAt, objectsAt, objectsIn, put, type Section } from './section.js';

/** Each after those that it may depend on. */
const ENTRY_KINDS =
  `proxy-defaults mesh service-defaults service-resolver service-splitter service-router service-intentions ingress-gateway
  terminating-gateway control-plane-request-limit exported-services sameness-group jwt-provider api-gateway http-route tcp-route
  inline-certificate file-system-certificate`.split(/\s+/);
const isOfAgent = ({ CheckID }: JsonObject): boolean => CheckID === 'serfHealth';
const byId = (key: string) => (a: JsonObject, b: JsonObject) => (String(a[key]) < String(b[key]) ? -1 : 1);

export const namespaces: Section = {
  name: 'namespaces',
  isGlobal: true,
  async read(api) {
    const all = await objectsAt(api, '/v1/namespaces');
    const kept = all.filter(({ Name, DeletedAt }) => Name !== 'default' && !DeletedAt);
    const named = (links: JsonObject[string]): JsonObject[] => objectsIn(links).map(({ Name }) => ({ Name }));
    const aclsOf = ({ ACLs }: JsonObject): JsonObject =>
      isJsonObject(ACLs) ? { PolicyDefaults: named(ACLs.PolicyDefaults), RoleDefaults: named(ACLs.RoleDefaults) } : {};
    return new Map(
      kept.map((each) => [
        String(each.Name),
        { content: only({ ...each, ACLs: aclsOf(each) }, 'Name Description Meta ACLs') },
      ]),
    );
  },
  write: (api, { content }) => put(api, '/v1/namespace', content),
  remove: (api, _, name) => api.call('DELETE', `/v1/namespace/${name}`),
  // A namespace's tokens stay valid for as long as the namespace exists.
  governsAccess: () => true,
};

export const keys: Section = {
  name: 'keys',
  async read(api) {
    const entries = objectsIn(await api.call('GET', '/v1/kv/', { recurse: true }));
    // Consul shows a byte that is not UTF-8 as U+FFFD, so such a key's real name is unknown, and may collide with
    // another.
    const faultOf = (key: string): string | undefined => (key.includes('\ufffd') ? 'it is not UTF-8' : undefined);
    return new Map(
      entries.map((entry) => [
        String(entry.Key),
        { content: only(entry, 'Key Value Flags'), fault: faultOf(String(entry.Key)) },
      ]),
    );
  },
  write: (api, { content: { Key, Value = '', Flags = 0 } }) =>
    api.call('PUT', `/v1/kv/${Key}`, { flags: String(Flags) }, decodeBase64(String(Value))),
  remove: (api, _, key) => api.call('DELETE', `/v1/kv/${key}`),
};

/** A node with an agent is left out: that agent registers all of it again. */
export const externalNodes: Section = {
  name: 'external nodes',
  async leftOut(api) {
    const agents = (await objectsAt(api.withParams({ ns: undefined }), '/v1/health/state/any')).filter(isOfAgent);
    const nodesOf = new Map<string, Set<string>>();
    await forEach(agents, async ({ Node }) => {
      for (const { Service } of objectsIn((await objectAt(api, `/v1/catalog/node/${Node}`))?.Services))
        if (Service !== 'consul')
          nodesOf.set(String(Service), (nodesOf.get(String(Service)) ?? new Set<string>()).add(String(Node)));
    });
    return [...nodesOf.keys()].sort().map((service) => {
      const nodes = [...(nodesOf.get(service) ?? [])].sort();
      const where =
        nodes.length > 1 ? `${JSON.stringify(nodes[0])} and ${nodes.length - 1} more` : JSON.stringify(nodes[0]);
      return `Left out: the service ${JSON.stringify(service)}, on ${where}. It comes when a Praetor agent starts on that agent's files`;
    });
  },
  async read(api) {
    const checksIn = (scope: HttpApi): Promise<JsonObject[]> => objectsAt(scope, '/v1/health/state/any');
    // A node's own checks, which also tell whether it has an agent, are listed only in the default namespace.
    const checks = [
      ...(await checksIn(api.withParams({ ns: undefined }))).filter(({ ServiceID }) => !ServiceID),
      ...(await checksIn(api)).filter(({ ServiceID }) => ServiceID),
    ];
    const checksOf = new Map<unknown, JsonObject[]>();
    for (const check of checks) checksOf.set(check.Node, [...(checksOf.get(check.Node) ?? []), check]);
    const items = new Map<string, Item>();
    await forEach(await objectsAt(api, '/v1/catalog/nodes'), async (node) => {
      const own = checksOf.get(node.Node) ?? [];
      const key = String(node.Node).toLowerCase();
      if (own.some(isOfAgent)) return items.set(key, { content: {}, isOfAgent: true });
      let fault: string | undefined;
      const whole = await objectAt(api, `/v1/catalog/node/${node.Node}`).catch((error: unknown) => {
        if (!(error instanceof HttpStatusError)) throw error;
        fault = `it cannot be read: ${error.message}`;
      });
      const services = objectsIn(whole?.Services).sort(byId('ID'));
      const content = {
        Node: only({ ...node, NodeMeta: node.Meta }, 'ID Node Address TaggedAddresses NodeMeta'),
        Services: services.map(serviceOf),
        Checks: own.sort(byId('CheckID')).map(checkOf),
      };
      return items.set(key, { content, fault });
    });
    return items;
  },
  async write(api, { content }, existing) {
    const node = content.Node as JsonObject;
    await refuseAgent(api, String(node.Node));
    // Each service is written together with its checks. Without them, even for a moment, it would be served as passing.
    for (const Service of objectsIn(content.Services)) {
      const Checks = objectsIn(content.Checks).filter(
        ({ ServiceID }) => !ServiceID || String(ServiceID).toLowerCase() === String(Service.ID).toLowerCase(),
      );
      await put(api, '/v1/catalog/register', { ...node, Service, Checks });
    }
    await put(api, '/v1/catalog/register', { ...node, Checks: content.Checks });
    // A node is copied whole, so services and checks that it has lost since the last run are removed here too.
    for (const [field, key, named] of [
      ['Services', 'ID', 'ServiceID'],
      ['Checks', 'CheckID', 'CheckID'],
    ] as const) {
      const kept = new Set(objectsIn(content[field]).map((each) => each[key]));
      for (const old of objectsIn(existing?.content[field]))
        if (!kept.has(old[key])) await put(api, '/v1/catalog/deregister', { Node: node.Node, [named]: old[key] });
    }
  },
  async remove(api, _, Node) {
    await refuseAgent(api, Node);
    await put(api, '/v1/catalog/deregister', { Node });
  },
};

async function refuseAgent(api: HttpApi, node: string): Promise<void> {
  if ((await objectsAt(api, `/v1/health/node/${node}`)).some(isOfAgent))
    throw new HttpStatusError(409, 'an agent of the target has that name');
}

export function serviceOf(service: JsonObject): JsonObject {
  return only(
    service,
    'Kind ID Service Tags Address TaggedAddresses Meta Port SocketPath Weights EnableTagOverride Proxy Connect',
  );
}

export function checkOf(check: JsonObject): JsonObject {
  const given = Object.entries(isJsonObject(check.Definition) ? check.Definition : {});
  const Definition = Object.fromEntries(given.filter(([, value]) => value !== '0s'));
  return only({ ...check, Definition }, 'CheckID Name Status Notes Output ServiceID Type Definition');
}

export const queries: Section = {
  name: 'prepared queries',
  lists: ['/v1/query'],
  hasOrder: true,
  isGlobal: true,
  async read(api) {
    const itemOf = (query: JsonObject): Item => ({
      id: String(query.ID),
      content: only(query, 'Name Token Template Service DNS'),
      skipped: query.Session ? 'it ends with a session, and sessions are not copied' : undefined,
    });
    return new Map(
      (await objectsAt(api, '/v1/query')).map((query) => [String(query.Name || query.ID).toLowerCase(), itemOf(query)]),
    );
  },
  write: (api, { id, content }, existing) => put(api, `/v1/query/${existing?.id ?? id}`, content, true),
  remove: (api, { id }) => api.call('DELETE', `/v1/query/${id}`),
};

/** The kinds that each side has said it lacks. Asking again would fill its log. */
const unknownKinds = new WeakMap<HttpApi, Set<string>>();

export const configEntries: Section = {
  name: 'config entries',
  // Each kind's list has the index of all entries.
  lists: ['/v1/config/service-defaults', '/v1/connect/intentions'],
  hasOrder: true,
  async read(api) {
    const items = new Map<string, Item>();
    const unlessUnknown = (error: unknown): undefined | Promise<never> =>
      error instanceof HttpStatusError && /invalid config entry kind|enterprise/i.test(error.message)
        ? undefined
        : Promise.reject(error);
    const unknown = unknownKinds.get(api) ?? new Set<string>();
    unknownKinds.set(api, unknown);
    for (const kind of ENTRY_KINDS) {
      const entries = unknown.has(kind) ? undefined : await objectsAt(api, `/v1/config/${kind}`).catch(unlessUnknown);
      if (!entries) unknown.add(kind);
      for (const entry of entries ?? []) {
        const { CreateIndex, ModifyIndex, Hash, Namespace, Partition, ...content } = entry;
        items.set(`${kind}/${entry.Name ?? kind}`, itemOfEntry(content));
      }
      if (entries || kind !== 'service-intentions') continue;
      // Before 1.9, Consul keeps intentions apart from its entries.
      for (const entry of intentionEntries(await objectsAt(api, '/v1/connect/intentions')))
        items.set(`${kind}/${entry.Name}`, itemOfEntry(entry));
    }
    return items;
  },
  write: (api, { content }) => put(api, '/v1/config', content),
  remove: (api, _, key) => api.call('DELETE', `/v1/config/${key}`),
  governsAccess: (key) => key.startsWith('service-intentions/'),
};

/** The order, precedence and times of an entry's sources are the server's own work. */
function itemOfEntry(entry: JsonObject): Item {
  const content = withoutZeros(entry);
  if (content.Kind !== 'service-intentions') return { content };
  const Sources = objectsIn(content.Sources)
    .map(({ Precedence, Type, LegacyCreateTime, LegacyUpdateTime, ...source }) => source)
    .sort((a, b) => (`${a.Namespace}/${a.Name}` < `${b.Namespace}/${b.Name}` ? -1 : 1));
  return { content, compared: { ...content, Sources } };
}
