// The named queries and RPCs that a follower passes to the leader while it applies a large batch.
import type { ListRequest, ListResponse, WatchEvent } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { hasCode, PraetorError } from '../../lib/errors.js';
import type { Call } from '../../resource/access.js';
import type { Servers } from '../../resource/servers.js';
import type { ResourceService } from '../../resource/service/service.js';
import type { LeaderLink, ToLeader } from './link.js';

type Watching = Parameters<ResourceService['watchList']>;

export function serversWithLeader(own: Servers, leader: LeaderLink): Servers {
  return {
    ...own,
    ask: (query, input, call, wait) => {
      // The relay would go on following a cached answer.
      const to = wait || call.cachedMs !== undefined || call.datacenter ? undefined : leader.ifBehind(call);
      if (!to) return own.ask(query, input, call, wait);
      return leader
        .whileBehind(to.relay.servers.ask(query, input, call))
        .then((answer) => answer ?? own.ask(query, input, call));
    },
  };
}

export function serviceWithLeader(own: ResourceService, leader: LeaderLink): ResourceService {
  const either = <T>(call: Call, use: (service: ResourceService) => Promise<T>): Promise<T> => {
    const to = leader.ifBehind(call);
    return to ? leader.whileBehind(use(to.service)).then((answer) => answer ?? use(own)) : use(own);
  };
  // If the leader gave the first page, this server may be unable to rebuild that state: a large batch outgrows the history.
  const laterPage = (request: ListRequest, call: Call, error: unknown): Promise<ListResponse> => {
    const to = hasCode(error, 'out_of_range') ? leader.wayFor(call) : undefined;
    return to ? to.service.list(request, call).catch(() => Promise.reject(error)) : Promise.reject(error);
  };
  return {
    ...own,
    read: (request, call) => either(call, (service) => service.read(request, call)),
    list: (request, call) =>
      either(call, (service) => service.list(request, call)).catch((error: unknown) => laterPage(request, call, error)),
    listByOwner: (request, call) => either(call, (service) => service.listByOwner(request, call)),
    listTypes: (request, call) => either(call, (service) => service.listTypes(request, call)),
    mutateAndValidate: (request, call) => either(call, (service) => service.mutateAndValidate(request, call)),
    watchList(request, call) {
      const to = request.afterIndex ? undefined : leader.ifBehind(call);
      return to ? watchWithSnapshotOf(to, own, leader, request, call) : own.watchList(request, call);
    },
  };
}

/** Only the snapshot comes from the leader. The watch then resumes here, so that it does not end with the leader. */
async function* watchWithSnapshotOf(
  to: ToLeader,
  own: ResourceService,
  leader: LeaderLink,
  ...[request, call]: Watching
): AsyncGenerator<WatchEvent> {
  const wanted = new AbortController();
  const signal = AbortSignal.any([call.signal, wanted.signal]);
  const events = to.service.watchList(request, { ...call, signal })[Symbol.asyncIterator]();
  let afterIndex = 0n;
  try {
    for (let next = await leader.whileBehind(events.next()); next && !afterIndex; ) {
      if (next.done) return;
      yield next.value;
      if (next.value.event.case === 'endOfSnapshot') afterIndex = next.value.resumeIndex;
      else next = await events.next();
    }
  } finally {
    wanted.abort();
    events.return?.().catch(() => {});
  }
  try {
    // If the snapshot is from before the batch, the watch must not wait for the batch, which may outgrow the history.
    const isReached = afterIndex > 0n && afterIndex <= leader.options.index();
    yield* own.watchList({ ...request, afterIndex }, isReached ? { ...call, consistency: 'stale' } : call);
  } catch (cause) {
    // The caller gave no index, so it does not expect to hear that one is too old.
    if (!afterIndex || request.followAccess || !hasCode(cause, 'out_of_range')) throw cause;
    throw new PraetorError('aborted', 'the watch was closed: its server took a large change', { cause });
  }
}
