import { defineRoute, type Route } from '../../gateway/route.js';
import { askAboutKeys, type KeyAction, type KeyringRequest, type KeyringResponse } from '../../gossip/key-rotation.js';
import { parseKey } from '../../gossip/keyring.js';
import { askOtherDatacenters } from '../../gossip/remote-keys.js';
import { invalid } from '../../lib/errors.js';
import type { Json } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import type { Pools } from '../pools.js';

const path = '/v1/operator/keyring';

const params = {
  'relay-factor'(text: string | undefined): number {
    if (!/^[0-5]?$/.test(text ?? '')) throw invalid('it must be from 0 to 5');
    return Number(text ?? 0);
  },
  'local-only'(text: string | undefined): boolean {
    if (!/^(1|t|true|0|f|false|)$/i.test(text ?? '')) throw invalid('it must be true or false');
    return /^[1t]/i.test(text ?? '');
  },
};

const keyShape = lenient({ Key: shape.string });

/** The gossip keys of every member, in every pool. */
export function keyringRoutes(pools: Pools, datacenter: string): Route[] {
  // A pool that fails does not keep the others from being asked.
  const askEverywhere = async (request: KeyringRequest, localOnly: boolean): Promise<Json[]> => {
    const own = (localOnly ? [pools.lan] : pools.all).map(({ pool, keyring, config }) =>
      askAboutKeys(pool, keyring, request).then((response) => ringJson(config.kind === 'wan', datacenter, response)),
    );
    const far = pools.wan && !localOnly ? [...askOtherDatacenters(pools.wan, request)] : [];
    const rings = [...own, ...far.map(async ([name, response]) => ringJson(false, name, await response))];
    await Promise.allSettled(rings);
    return await Promise.all(rings);
  };
  const change = (method: 'POST' | 'PUT' | 'DELETE', action: KeyAction, summary: string): Route =>
    defineRoute({
      method,
      path,
      summary,
      params,
      datacenter: 'local',
      requires: { kind: 'keyring', access: 'write' },
      async handle(request, { 'relay-factor': relayFactor, 'local-only': localOnly }) {
        if (localOnly) throw invalid('?local-only is for listing only');
        const key = parseKey(request.json(keyShape).Key);
        await askEverywhere({ action, key, relayFactor }, false);
        return {};
      },
    });
  return [
    defineRoute({
      method: 'GET',
      path,
      summary: 'List the gossip keys, and how many members have each',
      params,
      datacenter: 'local',
      requires: { kind: 'keyring', access: 'read' },
      async handle(_, { 'relay-factor': relayFactor, 'local-only': localOnly }) {
        return { json: await askEverywhere({ action: 'list', key: new Uint8Array(), relayFactor }, localOnly) };
      },
    }),
    change('POST', 'install', 'Install a key on every member'),
    change('PUT', 'use', 'Make an installed key the one that encrypts'),
    change('DELETE', 'remove', 'Remove a key from every member'),
  ];
}

function ringJson(wan: boolean, datacenter: string, { keys, primaryKeys, members }: KeyringResponse): Json {
  return { WAN: wan, Datacenter: datacenter, Segment: '', Keys: keys, PrimaryKeys: primaryKeys, NumNodes: members };
}
