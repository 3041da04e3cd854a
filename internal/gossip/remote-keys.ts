// The keyrings of other datacenters' LAN pools, each reached through one of its servers in the WAN pool.
import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { CensusSchema, KeyErrandSchema, State } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import { PraetorError } from '../lib/errors.js';
import type { Gossip } from './gossip.js';
import { ACTIONS, askAboutKeys, checkMayAsk, type KeyAction, type KeyCensus } from './key-rotation.js';
import type { Pool } from './pool.js';

const QUERY = 'keyring.datacenter';

export function answerForDatacenter(wan: Pool, lan: Gossip): void {
  wan.queries.handlers.set(QUERY, async (payload) => {
    checkMayAsk(lan.keyring);
    const errand = fromBinary(KeyErrandSchema, payload);
    const action = ACTIONS.find((each) => each === errand.action);
    if (!action) throw new Error(`it does not know the action ${errand.action}`);
    const census = await askAboutKeys(lan.pool, lan.keyring, action, errand.key, errand.relayFactor);
    return toBinary(CensusSchema, create(CensusSchema, census));
  });
}

/** For each other datacenter with a running server, what `askAboutKeys` gave there. */
export function askOtherDatacenters(
  { pool, keyring }: Gossip,
  errand: { action: KeyAction; key: Uint8Array; relayFactor: number },
): Map<string, Promise<KeyCensus>> {
  const asked = new Map<string, Promise<KeyCensus>>();
  const payload = toBinary(KeyErrandSchema, create(KeyErrandSchema, errand));
  const ask = async (name: string): Promise<KeyCensus> => {
    checkMayAsk(keyring);
    const [answer] = await pool.queries.askSome([name], QUERY, payload, errand.relayFactor);
    if (!answer || answer.error) throw new PraetorError('unknown', `${name}: ${answer?.error}`);
    return fromBinary(CensusSchema, answer.payload);
  };
  for (const { name, state, tags } of pool.members().map(({ claim }) => claim)) {
    const { dc = '' } = tags;
    if (state === State.ALIVE && dc !== pool.self.tags.dc && !asked.has(dc)) asked.set(dc, ask(name));
  }
  return asked;
}
