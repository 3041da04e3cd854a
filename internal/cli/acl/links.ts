// The flags that link policies, roles and identities, and the fields that they make.
import { invalid } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { flag } from '../flags.js';

export const policyFlags = {
  'policy-id': flag.strings('ID', 'Link a policy. May be repeated'),
  'policy-name': flag.strings('NAME', 'The same, by its name'),
};

export const identityFlags = {
  'service-identity': flag.strings('NAME[:DC,…]', 'Give it the rights of a service. May be repeated'),
  'node-identity': flag.strings('NAME:DC', 'Give it the rights of an agent. May be repeated'),
};

export function links(ids: readonly string[], names: readonly string[]): JsonObject[] {
  return [...ids.map((ID) => ({ ID })), ...names.map((Name) => ({ Name }))];
}

export function serviceIdentities(texts: readonly string[]): JsonObject[] {
  return texts.map((text) => {
    const [ServiceName, datacenters, surplus] = text.split(':');
    if (surplus !== undefined) throw invalid('a service identity is NAME, or NAME:DATACENTER,DATACENTER');
    return { ServiceName, Datacenters: datacenters?.split(',').filter(Boolean) };
  });
}

export function nodeIdentities(texts: readonly string[]): JsonObject[] {
  return texts.map((text) => {
    const [NodeName, Datacenter, surplus] = text.split(':');
    if (!Datacenter || surplus !== undefined) throw invalid('a node identity is NAME:DATACENTER');
    return { NodeName, Datacenter };
  });
}
