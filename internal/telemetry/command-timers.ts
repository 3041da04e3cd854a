import type { Metrics } from './metrics.js';
import type { Series } from './series.js';

/** The timers that Consul has for what these commands do. */
const CONSUL_TIMERS = [
  ['kvs.apply', /^kv\.apply$/],
  ['txn.apply', /^txn\.apply$/],
  ['catalog.register', /^catalog\.register$/],
  ['catalog.deregister', /^catalog\.deregister$/],
  ['session.apply', /^session\.(create|destroy)$/],
  ['session.renew', /^session\.renew$/],
  ['session_ttl.invalidate', /^session\.expire$/],
  ['prepared-query.apply', /^query\.change$/],
  ['acl.apply', /^acl\.((create|update|delete|clone|legacy)-|bootstrap$|log(in|out)$)/],
] as const;

/** Returns a function that records how long a command took. Consul's timers exist from the start, as they do there. */
export function commandTimer(metrics: Metrics): (command: string, ms: number) => void {
  const consul = CONSUL_TIMERS.map(([name, pattern]) => ({ pattern, series: metrics.timer(name) }));
  const byCommand = new Map<string, readonly Series[]>();
  return (command, ms) => {
    let timers = byCommand.get(command);
    if (!timers) {
      const matching = consul.filter(({ pattern }) => pattern.test(command)).map(({ series }) => series);
      timers = [metrics.timer('command.time', { command }), ...matching];
      byCommand.set(command, timers);
    }
    for (const timer of timers) timer.add(ms);
  };
}
