// The keyrings of other datacenters' LAN pools, each reached through one of its servers in the WAN pool.
import { create, toBinary } from '@bufbuild/protobuf';
import {
  KeyErrandSchema as KeyringRequestSchema,
  CensusSchema as KeyringResponseSchema,
} from '../../gen/praetor/gossip/v1/gossip_pb.js';
import { PraetorError } from '../lib/errors.js';
import { fromBinary } from '../lib/protobuf/decode.js';
import type { Gossip } from './gossip.js';
import { ACTIONS, askAboutKeys, checkMayAsk, type KeyringRequest, type KeyringResponse } from './key-rotation.js';
import { isActive } from './member-list.js';

const QUERY = 'keyring.datacenter';

export function answerForDatacenter(wan: Gossip, lan: Gossip): void {
  wan.pool.queries.handlers.set(QUERY, async (payload) => {
    checkMayAsk(wan.keyring);
    const request = fromBinary(KeyringRequestSchema, payload);
    const action = ACTIONS.find((each) => each === request.action);
    if (!action) throw new Error(`it does not know the action ${request.action}`);
    const response = await askAboutKeys(lan.pool, lan.keyring, { ...request, action });
    return toBinary(KeyringResponseSchema, create(KeyringResponseSchema, response));
  });
}

/** For each other datacenter with a running server, what `askAboutKeys` gave there. */
export function askOtherDatacenters(
  { pool, keyring }: Gossip,
  request: KeyringRequest,
): Map<string, Promise<KeyringResponse>> {
  const asked = new Map<string, Promise<KeyringResponse>>();
  const payload = toBinary(KeyringRequestSchema, create(KeyringRequestSchema, request));
  const options = { relayFactor: request.relayFactor, isChange: request.action !== 'list' };
  const ask = async (name: string): Promise<KeyringResponse> => {
    checkMayAsk(keyring);
    const [answer] = await pool.queries.askSome([name], QUERY, payload, options);
    if (!answer || answer.error) throw new PraetorError('unknown', `${name}: ${answer?.error}`);
    return fromBinary(KeyringResponseSchema, answer.payload);
  };
  const running = pool.claims().filter(isActive);
  // Prefer a server that is not suspect.
  for (const { name, tags } of running.sort((a, b) => a.state - b.state)) {
    const { dc = '' } = tags;
    if (dc !== pool.self.tags.dc && !asked.has(dc)) asked.set(dc, ask(name));
  }
  return asked;
}
