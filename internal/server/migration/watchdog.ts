// What the leader does if the bridge or a cut-over dies.
import { requeueAfter } from '../../controller/result.js';
import { defineRunnable, type Runnable } from '../../controller/runnable.js';
import type { Check, Finding } from '../../monitoring/problems.js';
import { SYSTEM_CALL } from '../../resource/access.js';
import type { Platform } from '../../resource/platform.js';
import { consulApi, expireInConsul } from './consul-api.js';
import { release } from './cut-over.js';
import { expireMirrors } from './mirrors.js';
import { isHolding, Migration, migrationIn, reportIn } from './record.js';
import { catalogLagMs, SILENT_MS } from './status.js';

const CHECK_MS = 250;
/** A bridge that hangs may still finish one last write, so the expiry is repeated. */
const REPEAT_MS = 10_000;
const CONSUL_TIMEOUT_MS = 5000;

/** Each timer starts again in a new term, so the bridge has time to find the new leader. */
export function watchdogs(platform: Platform): Runnable[] {
  const holds = new WeakMap<AbortSignal, { readonly attempt: string; readonly since: number }>();
  const terms = new WeakMap<AbortSignal, number>();
  return [
    defineRunnable({
      name: 'migration/hold',
      watches: [Migration],
      async run({ run, clock, signal, log }) {
        const migration = migrationIn(platform.view(SYSTEM_CALL));
        if (!migration || !isHolding(migration)) return undefined;
        const { attempt, maxPauseMs } = migration;
        const [now, known] = [clock.now().getTime(), holds.get(signal)];
        const since = known?.attempt === attempt ? Math.min(known.since, now) : now;
        holds.set(signal, { attempt, since });
        if (now - since < maxPauseMs) return requeueAfter(CHECK_MS);
        log.warn({}, 'the cut-over did not finish in time, so writes go to Consul again');
        return void (await run(release, { attempt }));
      },
    }),
    defineRunnable({
      name: 'migration/expiry',
      watches: [Migration],
      async run({ run, clock, signal }) {
        const view = platform.view(SYSTEM_CALL);
        const migration = migrationIn(view);
        if (!migration?.consul) return void terms.delete(signal);
        const now = clock.now().getTime();
        if (!terms.has(signal)) terms.set(signal, now);
        const lagMs = Math.min(catalogLagMs(reportIn(view), now), now - (terms.get(signal) ?? now));
        if (lagMs < migration.expireAfterMs) return requeueAfter(Math.max(CHECK_MS, migration.expireAfterMs - lagMs));
        await run(expireMirrors, {});
        // If Consul is away, that is why the catalog is not followed, and the check below reports it.
        await expireInConsul(consulApi(migration.consul).withSilenceLimit(CONSUL_TIMEOUT_MS)).catch(() => {});
        return requeueAfter(Math.min(REPEAT_MS, migration.expireAfterMs));
      },
    }),
  ];
}

export function migrationCheck(platform: Platform): Check {
  const advice = 'Run "praetor migrate -status"';
  return {
    name: 'migration',
    afterMs: 2000,
    find() {
      if (!platform.storage.leaderStatus().leading) return undefined;
      const view = platform.view(SYSTEM_CALL);
      if (!migrationIn(view)) return [];
      const report = reportIn(view);
      const found = [
        catalogLagMs(report, platform.clock.now().getTime()) > SILENT_MS && [
          'the bridge',
          'the bridge to Consul is down, or cannot reach Consul',
        ],
        report?.problems.length && ['the copy', "the bridge cannot copy some of Consul's data"],
        report?.strayWrites.length && [
          "Consul's data",
          'a program has written to Consul since the cut-over, and Praetor does not have that',
        ],
      ];
      return found.flatMap((each): Finding[] =>
        each ? [{ subject: each[0], summary: each[1] ?? '', severity: 'error', advice }] : [],
      );
    },
    over: (subject) => `${subject} no longer needs attention`,
  };
}
