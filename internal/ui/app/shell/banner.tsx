import type { VNode } from 'preact';
import { useLayoutEffect } from 'preact/hooks';
import { HEARTBEAT_MS } from '../../protocol.js';
import { scope } from '../address.js';
import { statusOf } from '../api.js';
import { readsStale, useLive } from '../live.js';
import { useStore } from '../store.js';
import { connection } from '../stream/link.js';

/** Says so whenever what is on show may be out of date. `visit` has it drawn again for each page. */
export function Banner(_: { visit: number }): VNode {
  const { heartbeat, failure, heardAt, leaderlessSince } = useStore(connection);
  const { dc } = scope();
  const isRemote = heartbeat !== undefined && dc !== '' && dc !== heartbeat.datacenter;
  const remote = useLive<string>(
    isRemote ? '/v1/status/leader' : undefined,
    { ns: undefined, stale: undefined },
    { polls: true },
  );
  // An election is over by the next heartbeat, and is not worth a banner.
  const isLeaderless = isRemote
    ? remote.answer?.value === ''
    : leaderlessSince !== undefined && Date.now() - leaderlessSince > HEARTBEAT_MS / 2;
  const trouble =
    (failure && `The agent ${failure}.`) ||
    (statusOf(remote.error) >= 500 && `The datacenter ${dc} cannot be reached.`) ||
    (isLeaderless &&
      `${isRemote ? `The datacenter ${dc} has` : 'The agent is in touch with'} no leader, so nothing can be changed.`);
  useLayoutEffect(() => {
    document.body.classList.toggle('is-old', Boolean(trouble));
    if (readsStale.value !== isLeaderless) readsStale.set(isLeaderless);
  }, [trouble, isLeaderless]);
  const since =
    heardAt && (failure || !isRemote) ? `: it was last current at ${new Date(heardAt).toLocaleTimeString()}` : '';
  return (
    <div class="banner" role="alert">
      {trouble && (
        <p class="critical">
          <strong>{trouble}</strong> What you see may be out of date{since}.
        </p>
      )}
    </div>
  );
}
