import type { Check } from './problems.js';

/** An election takes a second or two, and requests wait for that. */
const ELECTION_MS = 2000;
/** A new agent has this long to find the others. */
const START_MS = 15_000;

/** `trouble` says why the agent has no leader, and gives nothing if it has one. */
export function leaderCheck(trouble: () => string | undefined | Promise<string | undefined>): Check {
  let quietUntil: number | undefined;
  return {
    name: 'leader',
    afterMs: ELECTION_MS,
    async find() {
      quietUntil ??= performance.now() + START_MS;
      const reason = await trouble();
      if (reason === undefined) quietUntil = 0;
      if (reason === undefined || performance.now() < quietUntil) return [];
      return [
        {
          severity: 'error',
          summary: `this agent is in touch with no leader, so its writes and all but stale reads fail (${reason})`,
          advice:
            'Check that this agent can reach the servers, and that a majority of them is running, or else their outside store',
        },
      ];
    },
    over: () => 'this agent is in touch with a leader again',
  };
}
