import { create, toBinary } from '@bufbuild/protobuf';
import { KeysSchema } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import { invalid, PraetorError } from '../lib/errors.js';
import { fromBinary } from '../lib/protobuf/decode.js';
import { encodeBase64 } from '../lib/text/base64.js';
import type { Keyring } from './keyring.js';
import type { Pool } from './pool.js';

export const ACTIONS = ['list', 'install', 'use', 'remove'] as const;
export type KeyAction = (typeof ACTIONS)[number];

/** An operation on every member's keyring. */
export interface KeyringRequest {
  readonly action: KeyAction;
  readonly key: Uint8Array;
  /** Each response is also relayed through this many other members. */
  readonly relayFactor: number;
}

/** How many of a pool's members have each key, by its base64. */
export interface KeyringResponse {
  readonly members: number;
  readonly keys: Record<string, number>;
  readonly primaryKeys: Record<string, number>;
}

/** Throws unless encryption is enforced both ways. Otherwise keys would be sent unencrypted, or given to any caller. */
export function checkMayAsk({ keys, options }: Keyring): void {
  if (keys.length === 0) throw invalid('gossip encryption is not enabled');
  if (!options.verifyIncoming || !options.verifyOutgoing)
    throw invalid('the keyring is closed until encrypt_verify_incoming and _outgoing are on');
}

/** Serves other members' keyring requests. Only a member that holds one of the keys can send them. */
export function answerKeyQueries(pool: Pool, keyring: Keyring): void {
  for (const action of ACTIONS) {
    pool.queries.handlers.set(`keyring.${action}`, async (key) => {
      checkMayAsk(keyring);
      if (action !== 'list') await keyring[action](key);
      return toBinary(KeysSchema, create(KeysSchema, { keys: [...keyring.keys] }));
    });
  }
}

/** Runs a keyring operation on every running member. Throws unless all succeeded. */
export async function askAboutKeys(
  pool: Pool,
  keyring: Keyring,
  { action, key, relayFactor }: KeyringRequest,
): Promise<KeyringResponse> {
  checkMayAsk(keyring);
  // The other members would remove the key, and could then no longer decrypt this member's packets.
  if (action === 'remove' && keyring.keys[0]?.equals(key)) throw invalid('the primary key cannot be removed');
  if (action === 'use' && !keyring.keys.some((each) => each.equals(key))) throw invalid('the key is not installed');
  const answers = await pool.queries.ask(`keyring.${action}`, key, { relayFactor, isChange: action !== 'list' });
  const failures = answers.filter(({ error }) => error).map(({ answerer, error }) => `${answerer}: ${error}`);
  if (failures.length > 0)
    throw new PraetorError(
      'unknown',
      `${failures.length}/${answers.length} members failed: ${failures.slice(0, 20).join('; ')}`,
    );
  const response: KeyringResponse = { members: answers.length, keys: {}, primaryKeys: {} };
  for (const { payload } of answers) {
    for (const [position, text] of fromBinary(KeysSchema, payload).keys.map(encodeBase64).entries()) {
      response.keys[text] = (response.keys[text] ?? 0) + 1;
      if (position === 0) response.primaryKeys[text] = (response.primaryKeys[text] ?? 0) + 1;
    }
  }
  return response;
}
