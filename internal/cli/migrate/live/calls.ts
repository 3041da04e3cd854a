// What the steps of a live migration share: the calls to Praetor's servers, and Consul's members.
import { buffer } from 'node:stream/consumers';
import { create, type DescMessage, type MessageInitShape, type MessageShape, toBinary } from '@bufbuild/protobuf';
import * as pb from '../../../../gen/praetor/migration/v1/migration_pb.js';
import { MEMBER_TAG } from '../../../gossip/consul/tags.js';
import { PraetorError } from '../../../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../../../lib/http/http-api.js';
import { isJsonObject } from '../../../lib/json/exact.js';
import { joinHostPort } from '../../../lib/net/address.js';
import { fromBinary } from '../../../lib/protobuf/decode.js';
import { CALLS_PATH, consulApi } from '../../../server/migration/consul-api.js';
import { objectsAt } from '../section.js';

/** No answer takes longer, unless it is a blocking query. */
export const SILENCE_MS = 30_000;
/** How long a blocking query waits. It is well below the limit above. */
export const WAIT = '20s';

/** What the flags say. Without `consul`, the connection that Praetor has stored is used. */
export interface GivenSides {
  readonly target: HttpApi;
  readonly consul: pb.Connection | undefined;
}

export class Calls {
  readonly api: HttpApi;

  constructor(target: HttpApi) {
    this.api = target.withSilenceLimit(SILENCE_MS);
  }

  /** With an index, it waits for a later state. */
  async state(after?: number, signal?: AbortSignal): Promise<pb.State & { readonly index: number }> {
    const params = after ? { index: String(after), wait: WAIT } : {};
    const response = await this.api.stream('GET', `${CALLS_PATH}state`, params, undefined, signal);
    return { ...fromBinary(pb.StateSchema, await buffer(response)), index: Number(response.headers['x-consul-index']) };
  }

  async names(kind: 'keys' | 'sessions'): Promise<string[]> {
    return fromBinary(pb.NamesSchema, await buffer(await this.api.stream('GET', CALLS_PATH + kind))).names;
  }

  /** Only `mirror` has an output. */
  async run<I extends DescMessage>(
    name: string,
    schema: I,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<typeof pb.ProblemsSchema>> {
    try {
      const response = await this.api.stream('PUT', CALLS_PATH + name, {}, toBinary(schema, create(schema, input)));
      const output = await buffer(response);
      return fromBinary(pb.ProblemsSchema, name === 'mirror' ? output : new Uint8Array());
    } catch (cause) {
      throw cause instanceof HttpStatusError && Number(cause.status) < 500 ? new Refused(cause.text) : cause;
    }
  }
}

/** Praetor has answered, and the call had no effect. */
export class Refused extends PraetorError {
  constructor(message: string) {
    super('failed_precondition', message);
  }
}

/** Without ?consistent, a leader that has just been deposed could answer without an acknowledged write. */
export function readerOf(connection: pb.Connection): HttpApi {
  return consulApi(connection).withSilenceLimit(SILENCE_MS).withParams({ consistent: true });
}

/** The migration in progress, and both sides of it. */
export async function resume(
  given: GivenSides,
): Promise<{ calls: Calls; consul: HttpApi; migration: pb.Migration; state: pb.State }> {
  const calls = new Calls(given.target);
  const state = await calls.state();
  const { migration } = state;
  if (!migration?.consul)
    throw new Refused('no migration is in progress: start one with "praetor migrate -follow -from ADDRESS"');
  return { calls, consul: readerOf(given.consul ?? migration.consul), migration, state };
}

export interface Member {
  readonly name: string;
  readonly address: string;
  /** 'praetor' is a Praetor agent, as Consul's pool has it. */
  readonly kind: 'server' | 'client' | 'praetor';
  readonly status: 'alive' | 'failed' | 'left';
  readonly isInPraetorsPool: boolean;
}

/** By their names in lower case. */
export async function membersOf(api: HttpApi): Promise<Map<string, Member>> {
  const members = (await objectsAt(api, '/v1/agent/members')).map(({ Name, Addr, Port, Tags, Status }): Member => {
    const tags = isJsonObject(Tags) ? Tags : {};
    return {
      name: String(Name),
      address: joinHostPort(String(Addr), Number(Port)),
      kind: tags[MEMBER_TAG] ? 'praetor' : tags.role === 'consul' ? 'server' : 'client',
      isInPraetorsPool: !tags[MEMBER_TAG] && String(tags.build).includes('+praetor'),
      status: Status === 1 ? 'alive' : Status === 4 ? 'failed' : 'left',
    };
  });
  return new Map(
    members.sort((a, b) => (a.name < b.name ? -1 : 1)).map((member) => [member.name.toLowerCase(), member]),
  );
}

/** After the cut-over, a Praetor agent may take the place of a Consul server, and its answers must not pass for Consul's. */
export async function consulMembers(consul: HttpApi): Promise<Map<string, Member>> {
  const members = await membersOf(consul);
  if ([...members.values()].some(({ isInPraetorsPool }) => isInPraetorsPool))
    throw new PraetorError('unavailable', "a Praetor agent answers at the address of Consul's server");
  return members;
}

/** A failed agent counts, since it may come back. */
export function remaining(members: ReadonlyMap<string, Member>, wanted: Member['kind']): Member[] {
  return [...members.values()].filter(({ kind, status }) => kind === wanted && status !== 'left');
}

/** The first few names, for a message. */
export function someOf(names: readonly string[], most = 5): string {
  const shown = names.slice(0, most).map((name) => JSON.stringify(name));
  return shown.join(', ') + (names.length > most ? ` and ${names.length - most} more` : '');
}
