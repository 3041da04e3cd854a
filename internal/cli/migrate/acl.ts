// Links are copied by name, so a policy or a role that the target has under an ID of its own is taken as the same.
import type { HttpApi } from '../../lib/http/http-api.js';
import { HttpStatusError } from '../../lib/http/http-api.js';
import { only } from '../../lib/json/consul-zeros.js';
import { type JsonObject, stringifyJson } from '../../lib/json/exact.js';
import { isUuid } from '../../lib/text/uuid.js';
import { forEach, type Item, objectAt, objectsAt, objectsIn, put, type Section } from './section.js';

export const RESERVED = '00000000-0000-0000-0000-0000000000';
export const GLOBAL_MANAGEMENT = `${RESERVED}01`;
const GLOBAL_READ_ONLY = `${RESERVED}02`;
/** Tokens are told apart by their secrets, which are not to be shown. */
const labels = new Map<string, string>();

/** Each list as it was last read, by IDs and indexes. The bridge then fetches only what has changed. */
const fetched = new WeakMap<HttpApi, Map<string, ReadonlyMap<string, JsonObject>>>();

async function inFull(api: HttpApi, noun: string, plural: string, key: string): Promise<JsonObject[]> {
  const lists = fetched.get(api) ?? new Map<string, ReadonlyMap<string, JsonObject>>();
  const [former, whole, unnamed] = [lists.get(noun), new Map<string, JsonObject>(), [] as JsonObject[]];
  await forEach(await objectsAt(api, `/v1/acl/${plural}`), async (listed) => {
    if (!listed[key]) return unnamed.push(listed);
    // Renaming a policy or a role changes how its holders are shown, and not their indexes.
    const version = stringifyJson(listed);
    const known = listed.ModifyIndex ? former?.get(version) : undefined;
    return whole.set(version, known ?? (await objectAt(api, `/v1/acl/${noun}/${listed[key]}`)) ?? {});
  });
  fetched.set(api, lists.set(noun, whole));
  return [...whole.values(), ...unnamed].filter((each) => key in each);
}

/** Later Consuls have a built-in "builtin/global-read-only", which becomes an ordinary policy. */
function nameOf({ Name }: JsonObject): string {
  return String(Name).replace(/^builtin\//, '');
}

/** An auth method has only its name. */
function idOf({ ID, Name }: JsonObject): string {
  return String(ID ?? Name).toLowerCase();
}

function linksOf(holder: JsonObject): JsonObject {
  const sorted = (field: string, key: string): JsonObject[] =>
    objectsIn(holder[field]).sort((a, b) => (String(a[key]) < String(b[key]) ? -1 : 1));
  const named = (field: string): JsonObject[] =>
    objectsIn(holder[field])
      .map(nameOf)
      .sort()
      .map((Name) => ({ Name }));
  const links = {
    Policies: named('Policies'),
    Roles: named('Roles'),
    ServiceIdentities: sorted('ServiceIdentities', 'ServiceName'),
    NodeIdentities: sorted('NodeIdentities', 'NodeName'),
    TemplatedPolicies: objectsIn(holder.TemplatedPolicies)
      .map((each) => only(each, 'TemplateName TemplateVariables Datacenters'))
      .sort((a, b) => (JSON.stringify(a) < JSON.stringify(b) ? -1 : 1)),
  };
  return only({ ...holder, ...links }, 'Policies Roles ServiceIdentities NodeIdentities TemplatedPolicies');
}

function keepingId(noun: string): Section['write'] {
  return (api, { id = '', content }, existing) =>
    id.startsWith(RESERVED) && !existing
      ? put(api, `/v1/acl/${noun}`, content)
      : put(api, `/v1/acl/${noun}/${existing?.id ?? id}`, content, true);
}

function aclObject(noun: string): Pick<Section, 'remove' | 'governsAccess'> {
  return { remove: (api, { id }) => api.call('DELETE', `/v1/acl/${noun}/${id}`), governsAccess: () => true };
}

function byName(objects: readonly JsonObject[], contentOf: (object: JsonObject) => JsonObject): Map<string, Item> {
  return new Map(
    objects.map((each) => [
      nameOf(each).toLowerCase(),
      { id: idOf(each), content: { ...contentOf(each), Name: nameOf(each) } },
    ]),
  );
}

export const policies: Section = {
  ...aclObject('policy'),
  name: 'policies',
  lists: ['/v1/acl/policies'],
  hasOrder: true,
  async read(api) {
    const all = await inFull(api, 'policy', 'policies', 'ID');
    // Consul has the read-only policy from 1.16.1 on. It needs copying only if it was renamed.
    const own = all.filter(({ ID, Name }) => !(ID === GLOBAL_READ_ONLY && Name === 'builtin/global-read-only'));
    return byName(own, (each) => (isBuiltIn(each.ID) ? {} : only(each, 'Description Rules Datacenters')));
  },
  write: (api, item, existing) =>
    isBuiltIn(item.id) ? renameBuiltIn(api, item) : keepingId('policy')(api, item, existing),
};

function isBuiltIn(id: unknown): boolean {
  return id === GLOBAL_MANAGEMENT || id === GLOBAL_READ_ONLY;
}

async function renameBuiltIn(api: HttpApi, { id, content }: Item): Promise<unknown> {
  const path = `/v1/acl/policy/${id}`;
  return await put(api, path, { ...(await objectAt(api, path)), ...content });
}

export const roles: Section = {
  ...aclObject('role'),
  name: 'roles',
  lists: ['/v1/acl/roles'],
  hasOrder: true,
  read: async (api) =>
    byName(await objectsAt(api, '/v1/acl/roles'), (each) => ({ ...only(each, 'Description'), ...linksOf(each) })),
  write: keepingId('role'),
};

export const authMethods: Section = {
  ...aclObject('auth-method'),
  name: 'auth methods',
  lists: ['/v1/acl/auth-methods'],
  read: async (api) =>
    byName(await inFull(api, 'auth-method', 'auth-methods', 'Name'), (each) =>
      only(each, 'Type DisplayName Description MaxTokenTTL TokenLocality Config NamespaceRules'),
    ),
  write: (api, { content }) => put(api, '/v1/acl/auth-method', content),
};

export const bindingRules: Section = {
  ...aclObject('binding-rule'),
  name: 'binding rules',
  lists: ['/v1/acl/binding-rules'],
  async read(api) {
    const all = await objectsAt(api, '/v1/acl/binding-rules');
    return new Map(
      all.map((each) => [
        String(each.ID),
        { id: String(each.ID), content: only(each, 'AuthMethod Description Selector BindType BindName BindVars') },
      ]),
    );
  },
  write: keepingId('binding-rule'),
};

export const tokens: Section = {
  ...aclObject('token'),
  name: 'tokens',
  lists: ['/v1/acl/tokens'],
  async read(api) {
    const items = new Map<string, Item>();
    for (const token of await inFull(api, 'token', 'tokens', 'AccessorID')) {
      const [id, secret] = [String(token.AccessorID), String(token.SecretID)];
      if (id === '') {
        const fault = 'Consul has yet to give this legacy token an accessor: run this again';
        items.set(`${token.Description} (${token.CreateIndex})`, { content: {}, fault });
        continue;
      }
      if (secret === '<hidden>')
        throw new HttpStatusError(403, 'the token may not read other tokens\' secrets: it needs acl = "write"');
      const expiry = token.ExpirationTime ? new Date(String(token.ExpirationTime)) : undefined;
      const content = {
        ...only(token, 'SecretID Description Local Rules'),
        ...linksOf(token),
        ...(expiry && { ExpirationTime: expiry.toISOString() }),
      };
      labels.set(secret, labels.get(secret) ?? id);
      items.set(labels.get(secret) ?? id, {
        id,
        content,
        skipped: expiry && expiry.getTime() < Date.now() + 90_000 ? 'it is about to expire' : undefined,
      });
    }
    return items;
  },
  async write(api, { id, content }, existing) {
    const { SecretID: secret, Description, Rules } = content;
    // Only the legacy API takes rules of a token's own, or a secret that is no UUID. It chooses the accessor.
    if (Rules || (!existing && !isUuid(String(secret))))
      await put(api, '/v1/acl/create', { ID: secret, Name: Description, Rules });
    else if (!existing) return await put(api, '/v1/acl/token', { ...content, AccessorID: id });
    const made = existing?.id ?? (await objectAt(api.withToken(String(secret)), '/v1/acl/token/self'))?.AccessorID;
    return await put(api, `/v1/acl/token/${made}`, content);
  },
};
