// The agent RPC's commands that are one call of /v1/agent each, or a few.
import { addressRecord } from '../../dns/records.js';
import { messageOf } from '../../lib/errors.js';
import type { HttpApi } from '../../lib/http/http-api.js';
import type { Json } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';

const { string, boolean, integer, list, map } = shape;
const STATUSES = ['none', 'alive', 'leaving', 'left', 'failed'];
/** Clients read these. Our gossip has had one version. */
const VERSIONS = { ProtocolMin: 1, ProtocolMax: 1, ProtocolCur: 1, DelegateMin: 1, DelegateMax: 1, DelegateCur: 1 };

export interface RpcCommand {
  readonly hasBody: boolean;
  /** The body to send with a failure, for a command whose answers always have one. */
  readonly empty?: object;
  run(api: HttpApi, body: Json | undefined): Promise<object | undefined>;
}

const put = (api: HttpApi, path: string): Promise<undefined> =>
  api.call('PUT', `/v1/agent/${path}`).then(() => undefined);

const membersShape = list(lenient({ Name: string, Addr: string, Port: integer, Tags: map(string), Status: integer }));

const members = (wan: boolean): RpcCommand => ({
  hasBody: false,
  empty: { Members: [] },
  run: async (api) => ({
    Members: membersShape(await api.call('GET', '/v1/agent/members', { wan }), 'members').map((member) => ({
      ...member,
      Addr: [...addressRecord(undefined, 0, member.Addr).data],
      Status: STATUSES[member.Status],
      ...VERSIONS,
    })),
  }),
});

export const commands = new Map<string, RpcCommand>([
  [
    'force-leave',
    {
      hasBody: true,
      run: (api, body) => put(api, `force-leave/${lenient({ Node: string })(body, 'body').Node}`),
    },
  ],
  ['join', { hasBody: true, empty: { Num: 0 }, run: join }],
  ['members-lan', members(false)],
  ['members-wan', members(true)],
  ['leave', { hasBody: false, run: (api) => put(api, 'leave') }],
  ['reload', { hasBody: false, run: (api) => put(api, 'reload') }],
  [
    'stats',
    {
      hasBody: false,
      empty: {},
      run: async (api) => lenient({ Stats: map(map(string)) })(await api.call('GET', '/v1/agent/self'), 'self').Stats,
    },
  ],
]);

/** As with `praetor join`, it succeeds if any address answers. */
async function join(api: HttpApi, body: Json | undefined): Promise<object> {
  const { Existing, WAN: wan } = lenient({ Existing: list(string), WAN: boolean })(body, 'body');
  const outcomes = await Promise.allSettled(
    Existing.map((address) => api.call('PUT', `/v1/agent/join/${address}`, { wan })),
  );
  const failures = outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? [messageOf(outcome.reason)] : []));
  if (failures.length === Existing.length) throw new Error(failures.join('; ') || 'Existing names no address');
  return { Num: Existing.length - failures.length };
}
