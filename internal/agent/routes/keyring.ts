import { defineRoute, type Route } from '../../gateway/route.js';
import { askAboutKeys, type KeyAction } from '../../gossip/key-rotation.js';
import { parseKey } from '../../gossip/keyring.js';
import { invalid } from '../../lib/errors.js';
import { shape } from '../../lib/json/shape.js';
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

const keyShape = shape.object({ Key: shape.string }, { unknownFields: 'ignore' });

/** The gossip keys of every member, in both pools. */
export function keyringRoutes(pools: Pools, datacenter: string): Route[] {
  const change = (method: 'POST' | 'PUT' | 'DELETE', action: KeyAction, summary: string): Route =>
    defineRoute({
      method,
      path,
      summary,
      params,
      requires: { kind: 'keyring', access: 'write' },
      async handle(request, { 'relay-factor': relayFactor, 'local-only': localOnly }) {
        if (localOnly) throw invalid('?local-only is for listing only');
        const key = parseKey(request.json(keyShape).Key);
        for (const { pool, keyring } of pools.all) await askAboutKeys(pool, keyring, action, key, relayFactor);
        return {};
      },
    });
  return [
    defineRoute({
      method: 'GET',
      path,
      summary: 'List the gossip keys, and how many members have each',
      params,
      requires: { kind: 'keyring', access: 'read' },
      async handle(_, { 'relay-factor': relayFactor, 'local-only': localOnly }) {
        const rings = (localOnly ? [pools.lan] : pools.all).map(async ({ pool, keyring, config }) => {
          const { keys, primaryKeys, members } = await askAboutKeys(
            pool,
            keyring,
            'list',
            new Uint8Array(),
            relayFactor,
          );
          return {
            WAN: config.kind === 'wan',
            Datacenter: datacenter,
            Segment: '',
            Keys: keys,
            PrimaryKeys: primaryKeys,
            NumNodes: members,
          };
        });
        return { json: await Promise.all(rings) };
      },
    }),
    change('POST', 'install', 'Install a key on every member'),
    change('PUT', 'use', 'Make an installed key the one that encrypts'),
    change('DELETE', 'remove', 'Remove a key from every member'),
  ];
}
