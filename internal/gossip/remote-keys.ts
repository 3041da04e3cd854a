// The keyrings of other datacenters' LAN pools, each reached through one of its servers in the WAN pool.
import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { CensusSchema, KeyErrandSchema } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import { PraetorError } from '../lib/errors.js';
import type { Gossip } from './gossip.js';
import { ACTIONS, askAboutKeys, checkMayAsk, type KeyCensus, type KeyErrand } from './key-rotation.js';
import { isActive } from './roll.js';

const QUERY = 'keyring.datacenter';

export function answerForDatacenter(wan: Gossip, lan: Gossip): void {
  wan.pool.queries.handlers.set(QUERY, async (payload) => {
    checkMayAsk(wan.keyring);
    const errand = fromBinary(KeyErrandSchema, payload);
    const action = ACTIONS.find((each) => each === errand.action);
    if (!action) throw new Error(`it does not know the action ${errand.action}`);
    const census = await askAboutKeys(lan.pool, lan.keyring, { ...errand, action });
    return toBinary(CensusSchema, create(CensusSchema, census));
  });
}

/** For each other datacenter with a running server, what `askAboutKeys` gave there. */
export function askOtherDatacenters({ pool, keyring }: Gossip, errand: KeyErrand): Map<string, Promise<KeyCensus>> {
  const asked = new Map<string, Promise<KeyCensus>>();
  const payload = toBinary(KeyErrandSchema, create(KeyErrandSchema, errand));
  const options = { relayFactor: errand.relayFactor, isChange: errand.action !== 'list' };
  const ask = async (name: string): Promise<KeyCensus> => {
    checkMayAsk(keyring);
    const [answer] = await pool.queries.askSome([name], QUERY, payload, options);
    if (!answer || answer.error) throw new PraetorError('unknown', `${name}: ${answer?.error}`);
    return fromBinary(CensusSchema, answer.payload);
  };
  const running = pool.claims().filter(isActive);
  // One that is not under suspicion comes first.
  for (const { name, tags } of running.sort((a, b) => a.state - b.state)) {
    const { dc = '' } = tags;
    if (dc !== pool.self.tags.dc && !asked.has(dc)) asked.set(dc, ask(name));
  }
  return asked;
}
