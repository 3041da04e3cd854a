import type { Json } from '../json/exact.js';
import { lenient, shape } from '../json/shape.js';
import type { Query } from './query.js';

const API = 'https://management.azure.com';

const { string, list, map } = shape;
const configuration = lenient({ properties: lenient({ privateIPAddress: string }) });
const pageShape = lenient({
  value: list(lenient({ tags: map(string), properties: lenient({ ipConfigurations: list(configuration) }) })),
  nextLink: string,
  error: lenient({ message: string }),
});

/** Lists network interfaces: those of a scale set, or those with a tag. Without a secret it uses the managed identity. */
export async function discoverOnAzure(query: Query<'azure'>, abortSignal: AbortSignal): Promise<string[]> {
  const { env } = process;
  const {
    tenant_id: tenant = env.ARM_TENANT_ID,
    client_id: clientId = env.ARM_CLIENT_ID,
    secret_access_key: secret = env.ARM_CLIENT_SECRET,
    subscription_id: subscription = env.ARM_SUBSCRIPTION_ID,
  } = query;
  if (!subscription) throw new Error('give subscription_id=, or set ARM_SUBSCRIPTION_ID');
  if (secret && !(tenant && clientId)) throw new Error('a secret needs tenant_id= and client_id=');
  const [identity, { getClient }] = await Promise.all([import('@azure/identity'), import('@azure-rest/core-client')]);
  const credential =
    secret && tenant && clientId
      ? new identity.ClientSecretCredential(tenant, clientId, secret)
      : new identity.ManagedIdentityCredential(clientId ? { clientId } : {});
  const client = getClient(API, credential, { credentials: { scopes: [`${API}/.default`] } });
  const tag = query.tag_name ?? query.tag_key;
  const found: string[] = [];
  for (let url = `${API}/subscriptions/${encodeURIComponent(subscription)}${listPathOf(query)}`; url; ) {
    const { status, body } = await client.pathUnchecked(url).get({ abortSignal });
    const { value, nextLink, error } = pageShape(typeof body === 'object' ? (body as Json) : undefined, 'the answer');
    if (status !== '200') throw new Error(`Azure answered ${status} ${error.message}`);
    for (const { tags, properties } of value)
      if (!tag || tags[tag] === query.tag_value)
        found.push(...properties.ipConfigurations.map((each) => each.properties.privateIPAddress));
    url = nextLink;
  }
  return found.filter(Boolean);
}

function listPathOf({ resource_group: group, vm_scale_set: scaleSet }: Query<'azure'>): string {
  if (!group || !scaleSet) return '/providers/Microsoft.Network/networkInterfaces?api-version=2023-09-01';
  const provider = `/resourceGroups/${encodeURIComponent(group)}/providers/Microsoft.Compute`;
  return `${provider}/virtualMachineScaleSets/${encodeURIComponent(scaleSet)}/networkInterfaces?api-version=2018-10-01`;
}
