import type { Check } from '../../../gen/praetor/catalog/v1/check_pb.js';
import { localKey } from '../../config/local-keys.js';
import { messageOf, quote } from '../../lib/errors.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { describeNode, nodeKey, worstStatus } from '../../modules/catalog/index.js';
import type { Call } from '../../resource/access.js';
import { DEFAULT } from '../../resource/naming.js';
import type { Servers } from '../../resource/servers.js';
import type { LocalState, OwnCheck, Result } from '../local/local-state.js';

const RETRY_MS = 1000;
/** This many consecutive errors are tolerated, so that a change of leader does not fail the check. */
const TOLERATED_FAILURES = 3;

export interface AliasSources {
  readonly state: LocalState;
  readonly servers: Servers;
  defaultToken(): string;
}

/** Reports the health of an alias check's target, now and on each change, until the signal aborts. */
export function followAlias(
  own: OwnCheck,
  sources: AliasSources,
  report: (result: Result) => void,
  signal: AbortSignal,
): void {
  if (own.definition.probe.aliasNode) return void followInCatalog(own, sources, report, signal);
  const { state } = sources;
  const { aliasService } = own.definition.probe;
  const key = localKey(own.definition.namespace, aliasService);
  let isDue = false;
  // Deferred, and merged for a burst of changes, because a service and its checks are registered one after the other.
  const lookSoon = (): void => {
    if (isDue) return;
    isDue = true;
    setImmediate(() => {
      isDue = false;
      const others = [...state.checksOf(), ...state.checksOf(key)].filter((check) => check !== own);
      report(
        state.services.has(key)
          ? verdictOn(others.map((check) => state.published(check)))
          : missing('service', aliasService),
      );
    });
  };
  signal.addEventListener('abort', state.changes.subscribe(lookSoon));
  lookSoon();
}

async function followInCatalog(
  own: OwnCheck,
  { state, servers, defaultToken }: AliasSources,
  report: (result: Result) => void,
  signal: AbortSignal,
): Promise<void> {
  const { probe, check, token, namespace } = own.definition;
  const { aliasNode, aliasService } = probe;
  const isAliased = (id: string): boolean => id.toLowerCase() === aliasService.toLowerCase();
  const isItself = ({ node, id }: Check): boolean => id === check.id && nodeKey(node) === nodeKey(state.node);
  const counts = (each: Check): boolean => (each.serviceId === '' || isAliased(each.serviceId)) && !isItself(each);
  for (let index = 0, failures = 0; !signal.aborted; ) {
    try {
      const call: Call = {
        caller: { token: token || defaultToken(), system: false },
        namespace: namespace || DEFAULT,
        consistency: 'stale',
      };
      const wait = index ? { index, signal } : undefined;
      const answer = await servers.ask(describeNode, { node: aliasNode, withContents: true }, call, wait);
      index = answer.index;
      failures = 0;
      const services = answer.value.services.flatMap(({ data }) => data ?? []);
      const checks = answer.value.checks.flatMap(({ data }) => data ?? []);
      if (!answer.value.node) report(missing('node', aliasNode));
      else if (aliasService && !services.some(({ id }) => isAliased(id))) report(missing('service', aliasService));
      else report(verdictOn(checks.filter(counts)));
    } catch (error) {
      index = 0;
      if (++failures > TOLERATED_FAILURES)
        report({ status: 'critical', output: `The aliased node cannot be read: ${messageOf(error)}` });
      await sleep(systemClock, RETRY_MS, signal);
    }
  }
}

// The result names the failing check but omits its output. Otherwise two checks that alias each other would quote each
// other endlessly.
function verdictOn(checks: readonly Check[]): Result {
  const status = worstStatus(checks);
  if (status === 'passing') return { status, output: checks.length > 0 ? 'All checks passing.' : 'No checks found.' };
  return {
    status,
    output: `Aliased check ${quote(checks.find((check) => check.status === status)?.name ?? '')} is ${status}`,
  };
}

function missing(what: string, name: string): Result {
  return { status: 'critical', output: `The aliased ${what} ${quote(name)} could not be found` };
}
